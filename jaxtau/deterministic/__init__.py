"""Answers with no sampling: the mean field, moment equations and the master equation."""
