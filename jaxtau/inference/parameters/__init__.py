"""What is fitted: its names, its coordinates and its priors, and how it reaches a kernel."""
