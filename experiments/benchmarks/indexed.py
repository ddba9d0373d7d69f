"""Dimensions and incidence: a large grid, groups that mix, and the cost of counting firings."""

import numpy as np

import jaxtau as jt
from experiments.benchmarks.peers import in_new_process, numba_rejection_runner
from experiments.common import clamping_allowed, nanoseconds, race, table
from experiments.models import binding_grid, seir_groups

# Prints the seconds to build, those of the first call, and XLA's part of those.
_FRESH = """
import time, jax, jaxtau as jt
from experiments import models
compiling = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
)
jax.devices()
began = time.perf_counter()
model = models.{model}
built = time.perf_counter()
jt.simulate(model, 1e-6, {paths}, method={method}, seed=0)
print(built - began, time.perf_counter() - built, sum(compiling))
"""


def first_call(model, method=None, paths=1):
    return in_new_process(_FRESH.format(model=model, method=method, paths=paths))


def grid_row(side, events):
    model, end = binding_grid(side), events / (73 * side**2)
    contenders = {
        "ours": lambda: jt.simulate(model, np.linspace(0, end, 11), seed=0).steps.sum(),
        "numba": numba_rejection_runner(model, end, 11, 1),
    }
    costs = nanoseconds(contenders, 3).values()
    return [
        f"{side} × {side}",
        f"{len(model.reactions):,}",
        *first_call(f"binding_grid({side})"),
        *costs,
    ]


def numpy_leaps(model, days, step, paths):
    """The same Euler leaps on (paths, groups) arrays, keeping each day's counts."""
    p, generator = model.parameters, np.random.default_rng(0)
    mixing = (step * p["beta"] * p["contact"] / p["N"]).T
    s, e, i, r = (np.tile(model.species[name], (paths, 1)) for name in "SEIR")
    kept = np.empty((days, 4, *s.shape), np.int32)
    for day in range(days):
        for _ in range(round(1 / step)):
            infected = generator.poisson(s * (i @ mixing))
            ill = generator.poisson(step * p["kappa"] * e)
            recovered = generator.poisson(step * p["gamma"] * i)
            s, e = np.maximum(s - infected, 0), np.maximum(e + infected - ill, 0)
            i, r = np.maximum(i + ill - recovered, 0), r + recovered
        kept[day] = s, e, i, r
    return kept[-1, 3]


def leap_row(groups, days, paths, step=0.25):
    model, times = seir_groups(groups), np.arange(1, days + 1)
    contenders = {
        "ours": lambda: jt.simulate(model, times, paths, method=jt.Euler(step), seed=0)["R"][:, -1],
        "numpy": lambda: numpy_leaps(model, days, step, paths),
    }
    with clamping_allowed():
        finals, seconds = race(contenders, 3)
    sizes = (f"{final.sum(1).mean():,.0f}" for final in finals.values())
    return [groups, *seconds.values(), seconds["numpy"] / seconds["ours"], *sizes]


def incidence_row(method, outputs, paths):
    plain = jt.example("sir")
    named = [jt.Reaction(r.equation, r.rate, name=f"r{j}") for j, r in enumerate(plain.reactions)]
    counting = plain.replace(reactions=named, incidence={"new": "r0"})
    times = np.linspace(0, 250, outputs)
    with clamping_allowed():
        _, seconds = race(
            {
                m: lambda m=m: jt.simulate(m, times, paths, method=method, seed=0)
                for m in (plain, counting)
            },
            15,
        )
    return [
        str(method),
        outputs,
        seconds[plain],
        seconds[counting],
        seconds[counting] / seconds[plain],
    ]


def run(settings):
    first = ["s to build", "s of the first call", "of which XLA's", "peak GB"]
    rows = [grid_row(side, settings.size(1e7, 1e4)) for side in settings.size((10, 32, 100), (4,))]
    header = ["grid", "channels", *first, "ns an event", "Numba rejection"]
    table("Binding and diffusion, one exact path on one core", header, rows)

    rows = [
        [method, groups, *first_call(f"seir_groups({groups})", f"jt.{method}", 64)]
        for method in settings.size(("Euler(0.25)", "Direct()", "Rejection()"), ())
        for groups in (16, 64, 256)
    ]
    table("SEIR with a contact matrix, in a new process", ["method", "groups", *first], rows)

    rows = [leap_row(n, settings.size(150, 5), 1000) for n in settings.size((16, 64), (3,))]
    header = ["groups", "jaxtau", "NumPy", "× NumPy", "our final size", "NumPy's"]
    table("SEIR by Euler leaps of a quarter day, 1,000 paths, in seconds", header, rows)

    cases = [(jt.Direct(), 2), (jt.Direct(), 36), (jt.Direct(), 251), (jt.Euler(0.5), 36)]
    rows = [
        incidence_row(*own, settings.size(20_000, 64)) for own in settings.size(cases, cases[:1])
    ]
    table("SIR, in seconds", ["method", "outputs", "plain", "with an incidence", "ratio"], rows)
