"""What a rate that depends on time costs, beside a constant one, in an SIR epidemic."""

import jax.numpy as jnp
import numpy as np

import jaxtau as jt
from experiments.common import nanoseconds, table

DAYS = np.arange(365.0)
SEASON = 1 + 0.2 * np.cos(2 * np.pi * DAYS / 365)
NOISE = np.random.default_rng(0).uniform(0.8, 1.2, len(DAYS))


def _sir(rate, **parameters):
    sir = jt.example("sir")
    reactions = [jt.Reaction(sir.reactions[0].equation, rate), sir.reactions[1]]
    return jt.Network(sir.species, sir.parameters | parameters, reactions)


def run(settings):
    models = {
        "constant": _sir("beta"),
        "seasonal cosine": _sir("beta * (1 + 0.2 * cos(2 * pi * t / 365))"),
        "table of that season, by steps": _sir("beta * f", f=jt.Table(DAYS, SEASON)),
    }
    if not settings.quick:
        uneven = DAYS + np.append(0, NOISE[1:] - 1)
        models |= {
            "the same, by lines": _sir("beta * f", f=jt.Table(DAYS, SEASON, "linear")),
            "table of ±20% daily noise, by steps": _sir("beta * f", f=jt.Table(DAYS, NOISE)),
            "the season at uneven times": _sir("beta * f", f=jt.Table(uneven, SEASON, "linear")),
            "daily cosine that falls to zero": _sir("beta * (1 + cos(2 * pi * t))"),
            "jnp.interp of the season": _sir(
                lambda x, p, t: p["beta"] * jnp.interp(t, DAYS, SEASON)
            ),
        }
    times, paths = np.linspace(0, 250, 11), settings.size(8192, 64)
    contenders = {
        name: lambda model=model: jt.simulate(model, times, paths, seed=0).steps.sum()
        for name, model in models.items()
    }
    cost = nanoseconds(contenders, settings.size(9, 1))
    rows = [[name, cost[name], cost[name] / cost["constant"]] for name in models]
    table("SIR on one core", ["rate of infection", "ns an event", "× constant"], rows)
