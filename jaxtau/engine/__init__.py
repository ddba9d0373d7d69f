"""The one loop that advances lanes and records them, and the calls that run it."""
