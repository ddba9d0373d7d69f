"""A network as array operations, and the code that is shaped for a backend."""
