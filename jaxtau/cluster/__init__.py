"""Sharing work among threads, devices and processes, and keeping it in checkpoints."""
