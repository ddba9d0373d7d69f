"""The methods that adapt against `Direct`, and the master equation's largest case."""

from scipy import stats

import jaxtau as jt
from experiments.benchmarks.peers import in_new_process
from experiments.common import race, table
from experiments.models import holding_company, small_sir

_MASTER = """
import time, jaxtau as jt
began = time.perf_counter()
law = jt.master_equation(jt.example("sir"), [125.0, 250.0], initial={{"S": {susceptible}}})
print(len(law.states), time.perf_counter() - began)
"""


def cases():
    """The model, species, time, true mean, exact paths, other paths, and the methods."""
    decay, sir = jt.example("decay").replace(initial={"A": 100_000}), small_sir()
    size = jt.master_equation(sir, 10.0)["R"][0]
    return [
        (decay, "A", 1.0, 36_787.94, 512, 16_384, [jt.Hybrid(0.015), jt.Adaptive()]),
        (sir, "R", 10.0, size, 131_072, 131_072, [jt.Hybrid(0.1), jt.Mixed(0.1), jt.Adaptive()]),
        (jt.example("virus"), "V", 20.0, 13.88, 512, 8192, [jt.Mixed(0.02)]),
        (holding_company(), "Y", 3.0, 97_635.64, 64, 512, [jt.Mixed(1 / 16)]),
    ]


def run(settings):
    rows = []
    for model, name, end, truth, few, many, methods in settings.size(cases(), cases()[:1]):
        sizes = {jt.Direct(): settings.size(few, 64)} | dict.fromkeys(methods, many)
        contenders = {
            method: lambda a=(model, end, n), m=method, k=name: jt.simulate(
                *a, method=m, keep=k, seed=0
            )
            for method, n in sizes.items()
        }
        runs, seconds = race(contenders, settings.size(3, 1))
        each = {method: 1e6 * seconds[method] / n for method, n in sizes.items()}
        for method in methods:
            x = runs[method][name][:, 0]
            bias = f"{x.mean() / truth - 1:+.2%} ± {1.96 * stats.sem(x) / truth:.2%}"
            times = each[jt.Direct()], each[method], each[jt.Direct()] / each[method]
            label = repr(method).partition(",")[0].rstrip(")") + ")"
            rows.append([model.name, label, *times, bias, int(runs[method].exits.sum())])
    header = ["model", "method", "Direct", "method", "× Direct", "bias", "exits"]
    table("Adaptive methods on one core, in microseconds a path", header, rows)
    states, *rest = in_new_process(_MASTER.format(susceptible=settings.size(999, 99)))
    header = ["states", "seconds", "peak GB"]
    table("The master equation of SIR", header, [[f"{states:,.0f}", *rest]])
