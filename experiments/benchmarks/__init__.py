"""Speed, as ratios measured in one process. Run `python -m experiments.benchmarks`."""
