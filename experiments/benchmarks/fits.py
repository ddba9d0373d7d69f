"""FREM from a new process, and how the cost of its E-step grows."""

import numpy as np

import jaxtau as jt
from experiments.benchmarks.peers import timed_process
from experiments.common import race, table
from experiments.models import autoregulation, observed
from jaxtau.inference.frem.forward_reverse import ForwardReverse
from jaxtau.inference.frem.joining import TILE
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.transitions import Transitions
from jaxtau.model.setup import Setup

_FIT = """
import numpy as np, jaxtau as jt
from experiments.models import *
model, data = {problem}
fit = jt.fit(model, data, parameters={guess}, seed=0)
print(fit.log_likelihood, fit.converged * 1)
"""
_AUTO = "(m := autoregulation()), observed(m, np.arange(101) / 2, 0)"


def e_step(intervals, paths):
    model = autoregulation()
    data = observed(model, np.arange(intervals + 1) / 2, 0)
    setup = Setup.checked(model, seed=0)
    problem = InferenceProblem.checked(setup, data).fitting(None)
    bridges = ForwardReverse(problem, Transitions.of(problem))
    groups = np.array([(0, k, paths // TILE) for k in range(intervals)])
    return lambda: bridges.sample(problem.guess[None], groups, False)


def run(settings):
    if not settings.quick:
        model = autoregulation()
        truth = jt.log_likelihood(model, observed(model, np.arange(101) / 2, 0), seed=0).value
        cases = [
            ("Eyam", "eyam()", {"beta": 0.2, "gamma": 0.3}, "-40.52 at the exact estimates"),
            (
                "autoregulation",
                _AUTO,
                dict.fromkeys(model.parameters, 0.3),
                f"{truth:.1f} at the true rates",
            ),
        ]
        rows = []
        for name, problem, guess, reference in cases:
            (reached, converged, peak), seconds = timed_process(
                _FIT.format(problem=problem, guess=guess)
            )
            rows.append([name, seconds, peak, bool(converged), reached, reference])
        header = ["data", "seconds", "peak GB", "converged", "log-likelihood", "reference"]
        table("FREM in a new process, compilation included", header, rows)
    sizes = settings.size([(100, 2560), (1000, 2560), (100, 25_600)], [(4, 128)])
    _, seconds = race({size: e_step(*size) for size in sizes}, settings.size(2, 1))
    rows = [[*size, took, took / seconds[sizes[0]]] for size, took in seconds.items()]
    table("One E-step on the autoregulatory network", ["intervals", "M", "seconds", "ratio"], rows)
