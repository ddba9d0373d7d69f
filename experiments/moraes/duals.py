"""Moraes, Figures 5.13 and 6.5: dual-weighted estimates beside measured biases and variances."""

import jaxtau as jt
from experiments.common import main, table

DECAY = jt.example("decay").replace(initial={"A": 100_000})
# The arguments of `estimate`, the true value, the coarsest step and the tolerance.
CASES = [
    ((DECAY, "A", 0.5), 60_653.066, 1 / 32, 0.3),
    ((jt.example("gene"), "D", 1.0), 3714.2, 1 / 32, 2.0),
]


def run(settings):
    """Each ratio should tend to 1 as the step shrinks."""
    ratios = []
    for problem, truth, step, atol in settings.size(CASES, CASES[:1]):
        method = jt.Multilevel(jt.Euler(step), refinement=2, levels=5)
        levels = jt.estimate(*problem, atol=settings.size(atol, 1.0), method=method, seed=0).levels
        rows = []
        for k, level in enumerate(levels[:-1]):
            bias = sum(finer.mean for finer in levels[k + 1 :])
            rows.append([level.step, level.dual_bias, bias, level.dual_bias / bias, "", "", ""])
            if k:
                rows[-1][4:] = (
                    level.dual_variance,
                    level.variance,
                    level.dual_variance / level.variance,
                )
                ratios.append((rows[-1][3], rows[-1][-1]))
        header = ["step", "dual bias", "measured", "ratio", "dual variance", "measured", "ratio"]
        table(f"{problem[0].name}, whose true mean is {truth}", header, rows)
    return ratios


if __name__ == "__main__":
    main(run)
