"""Kornö: "Tau-leaping, implementations outside of chemistry"."""
