"""Anderson and Koyama, Figures 7.1 to 7.3: weak errors on the chain A <-> B <-> C.

The paper does not list its step sizes, so slopes agree only roughly. Sampling cannot resolve the
smallest errors, but on a linear network each method's first two moments obey a recursion. The
figures draw the samples over the curves of that recursion, and the slopes are those of the curves.
"""

import numpy as np
from scipy.linalg import expm

import jaxtau as jt
from experiments.common import clamping_allowed, main, slope, table

MODEL = jt.example("isomerisation")
CHANGE = MODEL.stoichiometry.T.astype(float)
RATES = np.array([[0.03, 0, 0], [0, 1, 0], [0, 0.1, 0], [0, 0, 1]])  # a(x) = RATES @ x
DRIFT, ONE = CHANGE @ RATES, np.eye(3)
LONG, SHORT = 1 / np.array([2, 3, 4, 6, 8]), 1 / np.array([16, 32, 64, 128])
METHODS = {"Euler": jt.Euler, "midpoint": jt.Midpoint, "trapezoidal": jt.Trapezoidal}
PAPER = [
    ("7.1", "E C²", "Euler", LONG, 1.21),
    ("7.1", "E C²", "trapezoidal", LONG, 3.06),
    ("7.2a", "E C²", "Euler", LONG[:3], 1.366),
    ("7.2a", "E C²", "midpoint", LONG[:3], 2.03),
    ("7.2b", "E C²", "Euler", SHORT, 1.09),
    ("7.2b", "E C²", "midpoint", SHORT, 1.12),
    ("7.3", "E C", "Euler", LONG, 1.02),
    ("7.3", "E C", "midpoint", LONG, 2.372),
    ("7.3", "E C", "trapezoidal", LONG, 2.3),
]


def noise(x):
    return CHANGE @ np.diag(RATES @ x) @ CHANGE.T


def method_moments(name, h):
    """E C(2) and E C(2)² under a method, ignoring its rare clamps."""
    mean, covariance = np.array(list(MODEL.species.values()), float), np.zeros((3, 3))
    half = ONE + h / 2 * DRIFT
    step = ONE + h * DRIFT @ (ONE if name == "Euler" else half)
    for _ in range(round(2 / h)):
        if name == "trapezoidal":
            carried = ONE + h * DRIFT
            added = h / 2 * (carried @ noise(mean) @ carried.T + noise(carried @ mean))
        else:
            added = h * noise(mean if name == "Euler" else half @ mean)
        mean, covariance = step @ mean, step @ covariance @ step.T + added
    return {"E C": mean[2], "E C²": covariance[2, 2] + mean[2] ** 2}


def exact_moments():
    """Molecules move independently, so C(2) is a sum of binomials."""
    share, counts = expm(2 * DRIFT)[2], np.array(list(MODEL.species.values()))
    return {"E C": share @ counts, "E C²": (share * (1 - share)) @ counts + (share @ counts) ** 2}


def run(settings):
    """Errors against the step, sampled and by recursion."""
    paths, exact = settings.size(4_000_000, 20_000), exact_moments()
    model, scores = MODEL.replace(observables={"C2": "C^2"}), []
    steps = np.concatenate([LONG, SHORT])
    with settings.figure("ak_figures_7_1_to_7_3", columns=2) as axes, clamping_allowed():
        for colour, (name, method) in zip("brg", METHODS.items(), strict=True):
            sampled = steps[: settings.size(7, 3)]
            runs = [jt.summarize(model, 2.0, paths, method=method(h), seed=3) for h in sampled]
            for ax, quantity, key in zip(axes, ("E C²", "E C"), ("C2", "C"), strict=True):
                curve = np.array([method_moments(name, h)[quantity] for h in steps])
                means = np.array([r.mean[key][0] for r in runs])
                errors = np.array([r.standard_error[key][0] for r in runs])
                scores += list(((means - curve[: len(runs)]) / errors)[2:])
                ax.loglog(steps, abs(curve - exact[quantity]), colour, label=name)
                ax.errorbar(sampled, abs(means - exact[quantity]), 1.96 * errors, fmt=f"{colour}.")
                ax.set(xlabel="step", ylabel=f"error in {quantity}(2)")
                ax.legend()
    rows = []
    for figure, quantity, name, hs, theirs in PAPER:
        ours = slope(hs, [method_moments(name, h)[quantity] - exact[quantity] for h in hs])
        rows.append([figure, quantity, name, f"1/{1 / hs[0]:g} to 1/{1 / hs[-1]:g}", ours, theirs])
    table("Slopes of the error", ["figure", "of", "method", "steps", "jaxtau", "paper"], rows)
    print(f"Samples of {paths:,} paths, at steps up to 1/4, lie within", end=" ")
    print(f"{np.abs(scores).max():.1f} standard errors of the curves.")
    return scores


if __name__ == "__main__":
    main(run)
