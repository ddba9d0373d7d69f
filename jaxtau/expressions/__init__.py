"""Expressions: their trees, parser, printer, evaluation and interval arithmetic."""
