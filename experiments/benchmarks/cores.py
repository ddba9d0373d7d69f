"""Every core against one."""

import numpy as np

import jaxtau as jt
from experiments.common import race, table
from jaxtau.cluster.devices import available_cores


def run(settings):
    rows, cases = [], [("sir", 250.0, 65536), ("gene", 1.0, 8192)]
    for name, end, paths in settings.size(cases, [("sir", 250.0, 512)]):
        model, times = jt.example(name), np.linspace(0, end, 11)
        contenders = {
            n: lambda n=n, m=model, t=times, p=paths: jt.simulate(m, t, p, seed=0, threads=n)
            for n in (1, None)
        }
        _, seconds = race(contenders, settings.size(7, 1))
        rows.append([name, paths, seconds[1], seconds[None], seconds[1] / seconds[None]])
    header = ["model", "paths", "one thread", f"{available_cores()} threads", "speed-up"]
    table("Seconds on one core and on all", header, rows)
