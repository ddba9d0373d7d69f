"""The master equation, by a finite state projection."""
