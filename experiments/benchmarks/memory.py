"""The memory of `summarize` as the paths grow."""

from experiments.benchmarks.peers import in_new_process
from experiments.common import table

_SUMMARY = """
import time, jaxtau as jt
began = time.perf_counter()
summary = jt.summarize(jt.example("decay"), [0.5, 1.0], {paths}, initial={{"A": 10}}, seed=0)
print(summary.mean["A"][-1], time.perf_counter() - began)
"""


def run(settings):
    rows = [
        [f"{paths:,}", *in_new_process(_SUMMARY.format(paths=paths))]
        for paths in settings.size([10**6, 10**8], [10**5])
    ]
    header = ["paths", "mean (exact: 3.679)", "seconds", "peak GB"]
    table("summarize on the decay of 10 molecules", header, rows)
