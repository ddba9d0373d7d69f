"""Moraes, Figures 5.5 and 5.7 to 5.10: the Chernoff step, and where the hybrid method leaps."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxtau as jt
from experiments.common import main, table
from jaxtau.steppers.adaptive.step_bounds import chernoff_step, gaussian_step

DECAY = jt.example("decay").replace(initial={"A": 100})


def decay_step(rule, x, delta):
    x = jnp.asarray(np.atleast_1d(x), float)[None]
    return np.asarray(rule(DECAY.kernel, x, x, delta))


def exit_probabilities(settings):
    deltas, rows = 10.0 ** np.arange(-12, 0), {}
    with settings.figure("moraes_figure_5_5") as ax:
        for name, rule in (("Chernoff", chernoff_step), ("Gaussian", gaussian_step)):
            rows[name] = [stats.poisson.sf(100, 100 * decay_step(rule, 100, d)[0]) for d in deltas]
            ax.loglog(deltas, rows[name], "o-", label=name)
        ax.loglog(deltas, deltas, "k:", label="δ")
        ax.set(xlabel="δ", ylabel="true exit probability", title="Decay from 100")
        ax.legend()
    return {name: float(np.max(np.array(row) / deltas)) for name, row in rows.items()}


def regions(settings):
    gene, points = jt.example("gene"), settings.size(120, 20)
    m, p = np.meshgrid(np.arange(31.0), np.geomspace(1, 1e4, points).round())
    x = jnp.stack([np.ones(m.size), m.ravel(), p.ravel(), np.zeros(m.size)])
    system = gene.kernel.bind(jnp.array(list(gene.parameters.values()))[:, None], {})
    t = jnp.zeros(m.size)
    with settings.figure("moraes_figure_5_7", columns=3) as axes:
        for ax, delta in zip(axes, (1e-2, 1e-4, 1e-6), strict=True):
            plan = jt.Hybrid(1.0, delta).plan(system, x, t, system.propensities(x, t), t + 1)
            ax.pcolormesh(m, p, np.reshape(plan.leapt[0], m.shape), cmap="Blues", vmin=0, vmax=2)
            ax.set(yscale="log", xlabel="mRNA", ylabel="protein", title=f"Leaps, δ = {delta:g}")


def steps(settings):
    deltas, counts = np.geomspace(1e-9, 0.5, settings.size(200, 20)), np.geomspace(1, 1e5, 60)
    with settings.figure("moraes_figures_5_8_and_5_9", columns=2) as (left, right):
        for x in (5, 10, 15, 20):
            taus = np.array([decay_step(chernoff_step, x, d)[0] for d in deltas])
            (line,) = left.loglog(deltas, taus, label=f"x = {x}")
            left.axhline(1 / x, color=line.get_color(), ls=":")
            if x == 10:
                crossing = float(np.exp(np.interp(0.1, taus, np.log(deltas))))
        for delta in (1e-2, 1e-5, 1e-8):
            right.semilogx(counts, decay_step(chernoff_step, counts, delta), label=f"δ = {delta:g}")
        right.semilogx(counts, 1 / counts, "k:", label="mean exact step")
        left.set(xlabel="δ", ylabel="Chernoff step (dotted: mean exact step)")
        right.set(xlabel="count", ylabel="Chernoff step")
        left.legend(), right.legend()
    return crossing, float(decay_step(chernoff_step, 1e5, 1e-2)[0])


def run(settings):
    """The step bounds on decay and on the gene model."""
    with jax.enable_x64(True):
        worst = exit_probabilities(settings)
        regions(settings)
        crossing, longest = steps(settings)
    # At this engine's costs 100 molecules are never worth a leap, so leaps are made cheap.
    hybrid = jt.Hybrid(0.125, 1e-6, costs=jt.Costs(6, 0.5, 10, 10, 10))
    with settings.figure("moraes_figure_5_10", columns=2) as axes:
        for ax, method in zip(axes, (jt.Direct(), hybrid), strict=True):
            jt.simulate(DECAY, np.linspace(0, 2, 17), 20, method=method, seed=0).plot(ax=ax)
            ax.set_title(type(method).__name__)
    rows = [
        ["largest exit probability / δ, Chernoff", worst["Chernoff"], "below 1"],
        ["largest exit probability / δ, Gaussian", worst["Gaussian"], "far above 1"],
        ["δ at which the step from 10 is the mean exact step", crossing, "1e-5; also 0.0259"],
        ["step from 100,000", longest, "tends to 1"],
    ]
    table("The Chernoff step on decay", ["", "ours", "thesis"], rows)
    return worst


if __name__ == "__main__":
    main(run)
