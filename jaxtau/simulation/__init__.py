"""The verbs `simulate`, `summarize` and `trajectory`, with their results."""
