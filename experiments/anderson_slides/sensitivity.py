"""Anderson's slides: four estimates of one sensitivity, and how their variances grow as ε falls."""

import numpy as np

import jaxtau as jt
from experiments.common import main, slope, table
from experiments.models import expression

TRUTH = -318.0728
# The slides do not give ε. Their number of independent paths implies 1/40.
METHODS = {
    "default": (None, ""),
    "coupled differences": (jt.FiniteDifferences(step=0.025), "−321.2; 4,780"),
    "common paths": (jt.FiniteDifferences("common", step=0.025), "−320.7; 26,320"),
    "independent differences": (jt.FiniteDifferences("independent", step=0.025), "−318.8; 246,200"),
    "plain likelihood ratio": (jt.LikelihoodRatio(None), "−312.1; 689,600"),
}


def run(settings):
    """∂/∂k E P(30) to ± 6, and the orders of the variance."""
    problem, rows, orders = (expression(), "P", 30.0), [], {}
    for name, (method, theirs) in METHODS.items():
        found = jt.sensitivity(*problem, atol=settings.size(6.0, 60.0), method=method, seed=0)
        rows.append(
            [name, f"{found.value['k']:.1f} ± {found.error['k']:.1f}", f"{found.paths:,}", theirs]
        )
    table(f"∂/∂k E P(30), which is {TRUTH}", ["method", "value", "samples", "slides"], rows)
    # The orders show once ε is too small to move the mean count of mRNA by one.
    steps, paths = np.geomspace(0.001, 0.004, settings.size(3, 2)), settings.size(100_000, 30_000)
    with settings.figure("sensitivity_variance") as ax:
        for coupling in ("independent", "common", "split"):
            methods = (jt.FiniteDifferences(coupling, step=step) for step in steps)
            errors = [
                jt.sensitivity(*problem, paths=paths, method=m, seed=1).error["k"] for m in methods
            ]
            variances = paths * (np.array(errors) / 1.96) ** 2
            orders[coupling] = slope(steps, variances)
            ax.loglog(steps, variances, "o-", label=coupling)
        ax.set(xlabel="ε", ylabel="variance of one sample")
        ax.legend()
    rows = [[name, orders[name], order] for name, order in zip(orders, (-2, "", -1), strict=True)]
    table("The order of the variance in ε", ["coupling", "ours", "slides"], rows)
    return orders


if __name__ == "__main__":
    main(run)
