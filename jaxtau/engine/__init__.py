"""The one loop that advances lanes and records them, and its batches."""
