"""Moraes, chapter 8: the wear of cylinder liners, on synthetic data from the thesis's fit.

The thickness is counted in units of 0.05 mm, the caliper's resolution, and time in 10,000 hours.
"""

import warnings

import numpy as np
import pandas as pd

import jaxtau as jt
from experiments.common import main, table
from experiments.models import two_jumps

RATES = (0.63e-4 * 0.05 * 1e4, 1.2e-4 * 0.05 * 1e4)  # The thesis's are per mm and hour.
NOISE, FAILED = jt.GaussianNoise(1.0), "X <= 20"  # A liner fails at a wear of 4 mm.


def liners(count):
    """One noisy measurement of each liner, at a time of its own."""
    generator = np.random.default_rng(0)
    times = np.sort(generator.uniform(0.1, 6, count))
    paths = jt.simulate(two_jumps(4, RATES), times, count, seed=0)["X"]
    thickness = paths.diagonal() + generator.normal(size=count)
    return pd.DataFrame({"path": range(count), "time": times, "X": thickness})


def run(settings):
    """The choice of the jump size, the hitting time and the residual reliability."""
    data, fits = liners(settings.size(300, 60)), {}
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The (data do not identify|fit did not)"
        )  # See the table.
        for jump in settings.size(range(2, 7), [4]):
            fits[f"moments, jump {jump}"] = jt.fit(
                two_jumps(jump, (0.05, 0.05)), data, noise=NOISE, method=jt.MomentLikelihood(True)
            )
        if not settings.quick:
            model = two_jumps(4, (0.05, 0.05))
            fits["mean field, jump 4"] = jt.fit(model, data, noise=NOISE, method="mean-field")
    rows = [
        [name, *fit.parameters.values(), fit.log_likelihood, ", ".join(fit.unidentified)]
        for name, fit in fits.items()
    ]
    header = ["likelihood", "c1", "c2", "log-likelihood", "not identified"]
    table(
        f"Synthetic wear, made with a jump of 4, c1 = {RATES[0]:g} and c2 = {RATES[1]:g}",
        header,
        rows,
    )
    best = fits["moments, jump 4"]
    law = jt.master_equation(best.network, np.linspace(0, 12, 121), parameters=best.parameters)
    with settings.figure("moraes_wear", columns=3) as axes:
        best.plot(ax=axes[0])
        axes[1].plot(law.times, law.hitting_time(FAILED))
        for wear in (1, 2, 3):
            left = law.residual_reliability(FAILED, {"X": 100 - 20 * wear})
            axes[2].plot(law.times, left, label=f"worn by {wear} mm")
        axes[1].set(xlabel="10,000 hours", ylabel="probability of a wear of 4 mm")
        axes[2].set(xlabel="a further 10,000 hours", ylabel="residual reliability")
        axes[2].legend()
    # The mean wear fixes c1 + 4 c2, which is all that few liners determine well.
    weights = np.array([1, 4])
    gap = weights @ (np.array(list(best.parameters.values())) - RATES)
    return [gap / np.sqrt(weights @ np.nan_to_num(best.covariance) @ weights or 1e-4)]


if __name__ == "__main__":
    main(run)
