"""What a user declares: networks, reactions and events, and the values of one run."""
