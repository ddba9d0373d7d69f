"""Dimensions, and the plain network that a declaration with indices stands for."""
