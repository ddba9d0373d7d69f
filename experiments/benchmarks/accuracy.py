"""Error against time for every kind of stepper: the figure on the page about steppers."""

import numpy as np

import jaxtau as jt
from experiments.common import clamping_allowed, race

CASES = [("gene", "D", 1.0), ("lotka_volterra", "prey", 10.0), ("virus", "V", 20.0)]


def families(end):
    steps = [end / n for n in (27, 81, 243, 729)]
    fixed = (jt.Euler, jt.Midpoint, jt.Trapezoidal, jt.Hybrid, jt.Mixed)
    found = {kind.__name__: [kind(step) for step in steps] for kind in fixed}
    return found | {"Adaptive": [jt.Adaptive(epsilon) for epsilon in (0.3, 0.1, 0.03)]}


def measure(model, name, end, method, paths):
    """The mean and standard deviation, and the microseconds a path."""
    contenders = {0: lambda: jt.simulate(model, end, 256, method=method, seed=0)}
    cost = race(contenders, 2)[1][0] * 1e6 / 256
    paths = int(min(paths, 4e6 / cost)) if not method.exact else paths
    x = jt.simulate(model, end, paths, method=method, seed=1 + method.exact)[name][:, 0]
    return np.array([x.mean(), x.std()]), cost


def run(settings):
    paths, cases = settings.size(40_000, 256), settings.size(CASES, CASES[:1])
    with settings.figure("steppers", columns=len(cases)) as axes, clamping_allowed():
        for ax, (example, name, end) in zip(np.ravel(axes), cases, strict=True):
            model = jt.example(example)
            truth, exact_cost = measure(model, name, end, jt.Direct(), paths)
            for label, methods in list(families(end).items())[: settings.size(None, 1)]:
                points = []
                for method in methods:
                    try:
                        found, cost = measure(model, name, end, method, paths)
                    except jt.SimulationError:  # Too long a step for this model.
                        continue
                    points.append((cost, np.abs(found - truth).max() / truth[1]))
                ax.loglog(*np.transpose(points), "o-", label=label, ms=4)
            ax.axvline(exact_cost, color="k", ls="--", label="Direct")
            ax.axhspan(1e-3, 3 / np.sqrt(paths), color="0.9", label="sampling noise")
            ax.set(xlabel="microseconds a path", title=model.name, ylim=(1e-3, 3))
            ax.tick_params(which="minor", labelbottom=False)
        axes = np.ravel(axes)
        axes[0].set(ylabel="error in mean or std, in true stds")
        axes[-1].legend(
            *axes[0].get_legend_handles_labels(), fontsize=8, ncols=2, loc="upper right"
        )
