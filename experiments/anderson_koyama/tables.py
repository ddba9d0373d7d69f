"""Anderson and Koyama, Tables 7.1 to 7.5: dimers in the gene model, by each method and step."""

import numpy as np

import jaxtau as jt
from experiments.common import clamping_allowed, interval, main, table, timed

# Table, method, -log₃ of the step; then the paper's mean (± 1.0), millions of paths, CPU seconds,
# and P(D ≥ 6000) (± 0.00015) from Table 7.5.
PAPER = [
    ("7.1", jt.Direct, None, 3714.2, 4.74, 149_000, 0.02843),
    ("7.2", jt.Euler, 7, 3712.3, 4.75, 13_375, 0.02818),
    ("7.2", jt.Euler, 6, 3707.5, 4.75, 6208, 0.02782),
    ("7.2", jt.Euler, 5, 3693.4, 4.70, 2804, None),
    ("7.2", jt.Euler, 4, 3654.6, 4.65, 1219, None),
    ("7.3", jt.Midpoint, 4, 3713.6, 4.65, 1269, 0.02718),
    ("7.3", jt.Midpoint, 3, 3713.9, 4.50, 498, 0.02537),
    ("7.3", jt.Midpoint, 2, 3722.4, 4.05, 178, None),
    ("7.3", jt.Midpoint, 1, 3986.1, 18.5, 376, None),
    ("7.4", jt.Trapezoidal, 4, 3714.4, 4.75, 2121, 0.02840),
    ("7.4", jt.Trapezoidal, 3, 3714.6, 4.75, 898, 0.02838),
    ("7.4", jt.Trapezoidal, 2, 3725.6, 4.80, 350, 0.02946),
    ("7.4", jt.Trapezoidal, 1, 3673.3, 8.85, 238, None),
]


def run(settings):
    """E D(1) and P(D(1) ≥ 6000), on a tenth of the paper's paths."""
    model = jt.example("gene").replace(observables={"tail": "D >= 6000"})
    means, tails, scores = [], [], []
    for number, kind, power, mean, millions, seconds, tail in PAPER:
        method, step = (kind(3.0**-power), f"3^-{power}") if power else (kind(), "")
        paths = round(millions * settings.size(100_000, 500))

        def summary(paths, method=method):
            return jt.summarize(model, 1.0, paths, method=method, seed=4, keep=["D", "tail"])

        with clamping_allowed():
            summary(1000)
            result, ours = timed(lambda paths=paths: summary(paths))
        (d, p), (d_error, p_error) = (
            np.ravel([*result.mean.values()]),
            np.ravel([*result.standard_error.values()]),
        )
        row = [kind.__name__, step]
        means.append(
            [number, *row, interval(d, d_error), f"{mean} ± 1.0", f"{paths:,}", ours, seconds]
        )
        scores.append((d - mean) / np.hypot(d_error, 1 / 1.96))
        if tail:
            tails.append([*row, interval(p, p_error, 5), f"{tail:.5f} ± 0.00015"])
            scores.append((p - tail) / np.hypot(p_error, 0.00015 / 1.96))
    header = [
        "table",
        "method",
        "step",
        "jaxtau",
        "paper",
        "paths",
        "seconds",
        "paper's CPU seconds",
    ]
    table("E D(1)", header, means)
    table("P(D(1) ≥ 6000), Table 7.5", ["method", "step", "jaxtau", "paper"], tails)
    return scores


if __name__ == "__main__":
    main(run)
