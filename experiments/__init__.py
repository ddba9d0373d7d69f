"""A folder for each paper, and benchmarks. Run one as `python -m experiments.moraes.frem`."""
