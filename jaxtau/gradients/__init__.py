"""Derivatives of expectations with respect to parameters."""
