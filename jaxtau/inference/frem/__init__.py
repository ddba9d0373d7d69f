"""Forward-reverse EM: bridges between exact observations, and the M-step."""
