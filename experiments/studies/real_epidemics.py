"""Two real outbreaks: the plague in Eyam, and influenza in a boarding school."""

import jaxtau as jt
from experiments.common import main, table, timed
from experiments.models import DATA, eyam

# By the master equation: Eyam's estimates, their standard errors and its greatest log-likelihood,
# and the school's log-likelihood at some rates.
PLAGUE, PLAGUE_LEVEL = {"beta": (0.019602, 0.00179), "gamma": (3.20383, 0.289)}, -40.518
FLU, FLU_LEVEL = {"beta": 0.0024, "gamma": 0.48}, -60.3107
# A score of 1: of an estimate, in its standard errors, and of a standard error, as a share of it.
ESTIMATE_UNIT, ERROR_UNIT = 0.03, 0.02


def fitted(name, *problem, **options):
    fit, seconds = timed(lambda: jt.fit(*problem, seed=0, **options))
    cells = [f"{value:.5g} ({fit.standard_errors[n]:.3g})" for n, value in fit.parameters.items()]
    return fit, [
        name,
        *cells,
        f"{fit.log_likelihood:.3f} ± {fit.log_likelihood_error:.3f}",
        seconds,
    ]


def run(settings):
    """Estimates, with their standard errors in brackets."""
    header, start = (
        ["method", "beta", "gamma", "log-likelihood", "seconds"],
        {"beta": 0.2, "gamma": 0.3},
    )
    methods = settings.size(["frem", "exact", "moments"], ["frem"])
    plague = [fitted(name, *eyam(), method=name, parameters=start) for name in methods]
    exact = ["reference", *(f"{v} ({error})" for v, error in PLAGUE.values()), PLAGUE_LEVEL, ""]
    table("Eyam, 1666", header, [exact, *(row for _, row in plague)])
    with settings.figure("real_epidemics", columns=2) as (left, right):
        plague[0][0].plot(ax=left)
        school = jt.example("sir").replace(
            parameters={"beta": 0.002, "gamma": 0.4}, initial={"S": 762}
        )
        problem, methods = (
            (school, DATA / "boarding_school.csv"),
            ["particle-filter", "moments", "mean-field"],
        )
        flu = [
            fitted(m, *problem, method=m, noise=jt.PoissonNoise())
            for m in settings.size(methods, [])
        ]
        for fit, _ in flu[:1]:
            fit.plot(ax=right)
    table("The boarding school, 1978, with Poisson noise", header, [row for _, row in flu])
    filtered, frem = (
        jt.log_likelihood(*problem, parameters=FLU, noise="poisson", seed=0),
        plague[0][0],
    )
    print(
        f"At {FLU} the filter gives {filtered.value:.2f} ± {filtered.error:.2f}, for {FLU_LEVEL}."
    )
    scores = [
        (filtered.value - FLU_LEVEL) / (filtered.error / 2),
        (frem.log_likelihood - PLAGUE_LEVEL) / (frem.log_likelihood_error / 2),
    ]
    for name, (value, error) in PLAGUE.items():
        scores.append((frem.parameters[name] - value) / error / ESTIMATE_UNIT)
        scores.append((frem.standard_errors[name] / error - 1) / ERROR_UNIT)
    return scores


if __name__ == "__main__":
    main(run)
