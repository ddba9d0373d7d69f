"""Posteriors: their samplers, their diagnostics and their result."""
