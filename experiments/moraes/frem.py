"""Moraes, section 9.6: FREM on five examples. All data are synthetic, so the estimates differ from
the thesis's by sampling error. A fit is judged by its likelihood, beside that of the true rates.
"""

import numpy as np

import jaxtau as jt
from experiments.common import main, table, timed
from experiments.models import autoregulation, birth_death, observed, two_jumps

SIR = jt.Network(
    {"S": 300, "I": 5},
    {"beta": 1.66, "gamma": 0.44},
    [jt.Reaction("S + I -> 2 I", "beta / 305"), jt.Reaction("I -> 0", "gamma")],
)
# The model, the times and paths observed, a first guess for every rate, and the thesis's estimates.
CASES = {
    "birth and death": (birth_death(), np.arange(0, 201, 5), 1, 0.3, "1.22, 0.065"),
    "decay": (two_jumps(), np.arange(17) / 16, 1, 1.0, "3.68, 7.50"),
    "wear": (two_jumps(4, (8.9, 5.7)), np.arange(4) / 150, 32, 1.0, "8.9, 5.7"),
    "SIR": (SIR, np.arange(11), 1, 0.4, "1.65, 0.39"),
    "autoregulation": (
        autoregulation(), np.arange(101) / 2, 1, 0.3,
        "0.107, 0.649, 0.337, 0.319, 0.087, 0.835, 0.053, 0.025",
    ),
}  # fmt: skip


def run(settings):
    """Estimates, with their standard errors in brackets."""
    rows, scores = [], []
    for name, (model, times, paths, guess, theirs) in list(CASES.items())[: settings.size(None, 1)]:
        data, first = observed(model, times, 1, paths), dict.fromkeys(model.parameters, guess)
        fit, seconds = timed(lambda m=model, d=data, p=first: jt.fit(m, d, parameters=p, seed=0))
        gain = fit.log_likelihood - jt.log_likelihood(model, data, seed=0).value
        pairs = [(fit.parameters[n], fit.standard_errors[n]) for n in model.parameters]
        truth = ", ".join(f"{v:g}" for v in model.parameters.values())
        rows.append(
            [name, truth, ", ".join(f"{v:.3g} ({e:.2g})" for v, e in pairs), theirs, gain, seconds]
        )
        scores += [(v - t) / e for (v, e), t in zip(pairs, model.parameters.values(), strict=True)]
        with settings.figure(f"frem_{name.split()[0].strip(',')}", columns=2) as (left, right):
            fit.plot(ax=left), fit.plot(kind="history", ax=right)
    header = [
        "example",
        "true rates",
        "ours",
        "thesis",
        "log-likelihood above the truth's",
        "seconds",
    ]
    table("FREM", header, rows)
    return scores


if __name__ == "__main__":
    main(run)
