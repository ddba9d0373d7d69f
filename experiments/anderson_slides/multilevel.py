"""Anderson's slides: the multilevel tables for the gene and virus models, and the sweep in θ."""

import jaxtau as jt
from experiments.common import main, table, timed
from experiments.models import reduced_virus

# The refinement M and the finest level L, with the slides' value and updates. The coarsest is 2.
CHOICES = {
    (3, 5): (3714.7, 9.4e8),
    (3, 6): (3713.9, 1.1e9),
    (3, 4): (3714.2, 1.0e9),
    (4, 4): (3714.2, 1.1e9),
    (4, 5): (3713.8, 1.1e9),
}
# For M = 3 and L = 5: each level's paths and the variance of its mean.
LEVELS = [
    (8_630_000, 0.1192),
    (510_000, 0.0319),
    (150_000, 0.0179),
    (30_000, 0.0217),
    (3900, 0.0658),
]
# θ, the tolerance, and the slides' speed-up.
SWEEP = [
    (0.1, 0.2, 227.2),
    (1, 0.11, 52.3),
    (10, 0.044, 13.8),
    (100, 0.0139, 3.6),
    (1000, 0.0043, 0.64),
]


def gene_tables(settings):
    gene, atol, rows, scores = jt.example("gene"), settings.size(1.0, 30.0), [], []
    for (m, finest), theirs in list(CHOICES.items())[: settings.size(None, 1)]:
        method = jt.Multilevel(jt.Euler(m**-2), refinement=m, levels=finest - 1)
        found = jt.estimate(gene, "D", 1.0, atol=atol, method=method, seed=len(rows))
        rows.append([m, finest, f"{found.value:.1f} ± {found.error:.1f}", theirs[0]])
        rows[-1] += [float(found.work), theirs[1]]
        scores.append(1.96 * (found.value - 3714.2) / (found.error**2 + 1) ** 0.5)
        if len(rows) == 1:
            levels = [
                [v.label, v.step, f"{v.paths:,}", f"{n:,}", v.variance / v.paths, variance]
                for v, (n, variance) in zip(found.levels, LEVELS, strict=True)
            ]
    header = ["M", "L", "E D(1)", "slides", "steps", "slides' updates (one a reaction in a leap)"]
    table("Unbiased multilevel on the gene model", header, rows)
    header = ["level", "step", "paths", "slides", "variance of the mean", "slides"]
    table("Its levels for M = 3 and L = 5", header, levels)
    return scores


def virus(settings):
    method, atol = jt.MonteCarlo(control=reduced_virus()), settings.size(0.07, 1.0)
    found = jt.estimate(jt.example("virus"), "V", 20.0, atol=atol, method=method, seed=0)
    row = [f"{found.value:.2f} ± {found.error:.2f}", "13.91 ± 0.07", float(found.work), 2.41e8]
    table("The virus by its reduced model", ["E V(20)", "slides", "steps", "slides"], [row])
    return 1.96 * (found.value - 13.88) / (found.error**2 + 0.05**2) ** 0.5


def sweep(settings):
    flips = [jt.Reaction("A -> B", "theta"), jt.Reaction("B -> A", "theta")]
    model, rows = jt.Network({"A": 1, "B": 1}, {"theta": 1}, flips), []
    for theta, atol, theirs in settings.size(SWEEP, []):
        count = int(1000 / theta)
        given = {"parameters": {"theta": theta}, "initial": {"A": count, "B": count}, "seed": 0}
        seconds = []
        for method in (jt.MonteCarlo(), jt.Multilevel()):
            jt.estimate(model, "A", 1.0, atol=30 * atol, method=method, **given)  # To compile.
            found, took = timed(
                lambda m=method, a=atol, g=given: jt.estimate(
                    model, "A", 1.0, atol=a, method=m, **g
                )
            )
            seconds.append(took)
        value = f"{found.value:.4f} ± {found.error:.4f}"
        rows.append([theta, count, value, len(found.levels), seconds[0] / seconds[1], theirs])
    table("A ⇌ B at the rate θ", ["θ", "E A(1)", "ours", "levels", "speed-up", "slides"], rows)


def run(settings):
    """Multilevel estimates beside the slides'."""
    sweep(settings)
    return [*gene_tables(settings), *settings.size(lambda: [virus(settings)], list)()]


if __name__ == "__main__":
    main(run)
