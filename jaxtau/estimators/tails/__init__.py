"""Rare events: importance sampling and splitting, and the pilots that steer them."""
