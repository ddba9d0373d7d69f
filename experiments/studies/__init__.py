"""Worked studies of our own."""
