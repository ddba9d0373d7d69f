"""The exact methods, which race the reactions for one jump at a time."""
