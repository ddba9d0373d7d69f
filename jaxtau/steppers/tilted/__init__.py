"""Exact paths that are led towards a rare event, for importance sampling."""
