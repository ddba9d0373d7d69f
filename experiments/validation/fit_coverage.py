"""How often a fit's 95% intervals hold the true rates, on simulated data."""

import numpy as np

import jaxtau as jt
from experiments.common import main, table
from experiments.models import birth_death, observed


def run(settings):
    """Intervals of 1.96 standard errors in the logarithm, over many data sets."""
    model, sets, scores = birth_death(), settings.size(100, 12), []
    for seed in range(sets):
        data = observed(model, np.arange(0, 201, 5), seed)
        fit = jt.fit(model, data, method=jt.FREM(chains=2), seed=seed)
        relative = {name: fit.standard_errors[name] / v for name, v in fit.parameters.items()}
        scores.append(
            [np.log(fit.parameters[n] / v) / relative[n] for n, v in model.parameters.items()]
        )
    shares = (np.abs(scores) < 1.96).mean(0)
    table(
        f"FREM on {sets} birth-death paths",
        ["rate", "covered"],
        zip(model.parameters, shares, strict=True),
    )
    return (shares - 0.95) / np.sqrt(0.95 * 0.05 / sets)


if __name__ == "__main__":
    main(run)
