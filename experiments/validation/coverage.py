"""How often each estimator is within its tolerance, over many seeds."""

import functools

import numpy as np
from scipy import stats
from tqdm import tqdm

import jaxtau as jt
from experiments.common import main, table
from experiments.models import small_sir

DECAY = jt.example("decay").replace(initial={"A": 2000})
SIR = small_sir(300)


@functools.cache
def problems():
    """The arguments of `estimate`, the tolerance, and the true value."""
    return {
        "decay": ((DECAY, "A", 1.0), 1.0, 2000 / np.e),
        "SIR final size": ((SIR, "R", 25.0), 5.0, jt.master_equation(SIR, 25.0)["R"][0]),
        "tail": ((DECAY, "A >= 780", 1.0), 0.004, stats.binom.sf(779, 2000, 1 / np.e)),
    }


def methods(model):
    """Each estimator. A step that is given is not refined, so the levels are really used."""
    step = 0.25 if model is DECAY else 0.5
    reduced = model.replace(parameters={name: 0.98 * v for name, v in model.parameters.items()})
    return {
        "default": None,
        "exact": jt.MonteCarlo(),
        "exact, adjoint": jt.MonteCarlo(control="adjoint"),
        "exact, time change": jt.MonteCarlo(control="time-change"),
        "exact, reduced model": jt.MonteCarlo(control=reduced),
        "calibrated hybrid": jt.MonteCarlo(jt.Hybrid),
        "multilevel": jt.Multilevel(jt.Euler(step)),
        "multilevel, adjoint": jt.Multilevel(jt.Euler(step), control="adjoint"),
        "multilevel, biased": jt.Multilevel(jt.Euler(step), unbiased=False),
        "multilevel hybrid": jt.Multilevel(jt.Hybrid(step), unbiased=False),
        "multilevel mixed": jt.Multilevel(jt.Mixed(step), unbiased=False),
    }


def scores(problem, method, seeds):
    """For each seed, the distance from the truth as a share of the error bar."""
    arguments, atol, truth = problems()[problem]
    chosen = methods(arguments[0])[method]
    runs = [jt.estimate(*arguments, atol=atol, method=chosen, seed=seed) for seed in seeds]
    assert all(run.converged and run.error <= atol for run in runs)
    return np.array([abs(run.value - truth) / run.error for run in runs])


def run(settings):
    """Coverage at a stated confidence of 95%."""
    count, names = settings.size(200, 20), settings.size(list(methods(DECAY)), ["exact"])
    seeds = np.arange(len(names) * len(problems()) * count).reshape(len(names), -1, count)
    found = np.array(
        [
            [scores(problem, name, each) for problem, each in zip(problems(), own, strict=True)]
            for name, own in zip(tqdm(names), seeds, strict=True)
        ]
    )
    shares = (found <= 1).mean(-1)
    rows = [[name, *row] for name, row in zip(names, shares.tolist(), strict=True)]
    table(f"Share of {count} seeds within the error bar", ["estimator", *problems()], rows)
    print(f"Pooled: {shares.mean():.3f}. With bars a fifth narrower: {np.mean(found <= 0.8):.3f}.")
    return (shares.ravel() - 0.95) / np.sqrt(0.95 * 0.05 / count)


if __name__ == "__main__":
    main(run)
