"""Fits and posteriors of Consett's measles and of Wilkinson's noisy predators and prey."""

import numpy as np

import jaxtau as jt
from experiments.common import main, table
from experiments.models import PRIORS, consett, noisy_predators, public_file

# Consett's log-likelihood and its error, by a separately written filter.
REFERENCES = {(40, 1, 0.5): (-108.36, 0.02), (25, 0.5, 0.6): (-109.83, 0.05)}


def study(settings, name, model, noise, data, guess, times):
    given = {"noise": noise, "parameters": guess, "seed": 0}
    fit = jt.fit(model, data, **given)
    post = jt.posterior(model, data, priors=PRIORS[model.name], **given)
    rows = [
        [n, value, fit.standard_errors[n], post.mean[n], post.std[n], post.effective_samples[n]]
        for n, value in fit.parameters.items()
    ]
    header = ["rate", "estimate", "standard error", "posterior mean", "std", "effective samples"]
    table(f"{name}, with log-likelihood {fit.log_likelihood:.2f}", header, rows)
    assert fit.converged and post.converged
    with settings.figure(name) as ax:
        post.predict(times, settings.size(1000, 100)).plot(ax=ax)
    return post


def run(settings):
    """Gives the errors, in standard errors: of two likelihoods, and of the true rates."""
    if not (path := public_file("epidemics/consett_1948.csv")):
        raise SystemExit("This study needs JAXTAU_TEST_DATA.")
    (model, noise), rows, scores = consett(), [], []
    for values, (expected, error) in REFERENCES.items():
        given = dict(zip(model.parameters, values, strict=True))
        found = jt.log_likelihood(model, path, noise=noise, parameters=given, seed=0)
        rows.append([values, f"{found.value:.2f} ± {found.error:.2f}", f"{expected} ± {error}"])
        scores.append(2 * (found.value - expected) / np.hypot(found.error, error))
    table("Consett's log-likelihood", ["beta, gamma, rho", "ours", "reference"], rows)
    if not settings.quick:
        weeks = jt.read_observations(path, model).times
        study(settings, "consett", model, noise, path, {}, weeks)
        (model, noise), path = noisy_predators(), public_file("textbook/lv_noise_10.csv")
        guess = {"a": 0.5, "b": 0.01, "c": 0.3}
        post = study(settings, "predators", model, noise, path, guess, np.linspace(0, 36, 145))
        scores += [(post.mean[n] - true) / post.std[n] for n, true in model.parameters.items()]
    return scores


if __name__ == "__main__":
    main(run)
