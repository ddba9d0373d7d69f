"""The methods that choose their own steps, between leaps and exact jumps."""
