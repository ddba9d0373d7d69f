"""Published results reproduced, and benchmarks. Run one as `python -m experiments.<name>`."""
