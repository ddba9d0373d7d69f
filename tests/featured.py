"""Models that have any set of the features in the manual's table, with laws in closed form.

Each feature adds an independent amount to the observable Y at the time `END`. That amount depends
on the parameter k, and where there are draws, k is an argument of their law as well as a rate.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import stats

import jaxtau as jt

K, END, COUNTS = 2.0, 2.0, np.arange(120)


def poisson(mean):
    return stats.poisson.pmf(COUNTS, mean)


def geometric(mean):
    return stats.nbinom.pmf(COUNTS, 1, 1 / (1 + mean))


def summed(*laws):
    return functools.reduce(np.convolve, laws)[: len(COUNTS)]


def mapped(law, values):
    """The law of `values[n]`, where n has the given law."""
    return np.bincount(values, law, len(COUNTS))[: len(COUNTS)]


def bursts(k):
    return poisson(k) @ poisson(COUNTS[:, None] * k / 2)


def delayed(k):
    """Each arrival is in by the end with the chance that its delay is below the time left."""
    return poisson(k * (END - k / 4 * -np.expm1(-END / (k / 4))))


@dataclasses.dataclass(frozen=True)
class Feature:
    """The law of what it adds, for any k; the words that refuse it; and its parts of a network."""

    law: Callable
    refusal: str = ""
    reactions: tuple = ()
    events: tuple = ()
    species: dict = dataclasses.field(default_factory=dict)
    parameters: dict = dataclasses.field(default_factory=dict)
    dimensions: dict = dataclasses.field(default_factory=dict)
    incidence: dict = dataclasses.field(default_factory=dict)


def births(rate, **more):
    return (jt.Reaction("0 -> X", rate, **more),)


FEATURES = {
    "time": Feature(poisson, reactions=births("k * t / 2")),
    "table": Feature(
        poisson, "table 'f'", births("k * f"), parameters={"f": jt.Table([0, 1, 2], [0.2, 0.8, 9])}
    ),
    "timed event": Feature(
        lambda k: summed(poisson(k), COUNTS == 1),
        "event",
        births("2 * k * on"),
        (jt.Event("t >= 1.5", {"X": "X + 1", "on": 1}),),
        parameters={"on": 0},
    ),
    "count event": Feature(
        lambda k: mapped(poisson(1.5 * k), COUNTS // 2 * 2),
        "event",
        (jt.Reaction("0 -> C", "0.75 * k"),),
        (jt.Event("C >= 2", {"C": 0, "X": "X + 2"}),),
        species={"C": 0},
    ),
    "dimensions": Feature(
        poisson,
        reactions=(jt.Reaction("G[a] -> G[a] + X", "k * w[a]"),),
        species={"G[g]": [1, 4]},
        parameters={"w[g]": [0.3, 0.05]},
        dimensions={"g": ["few", "many"]},
    ),
    "incidence": Feature(
        lambda k: mapped(poisson(k / 2), 2 * COUNTS),
        "incidence",
        births("k / 4", name="counted"),
        incidence={"cases": "counted"},
    ),
    "burst": Feature(
        bursts, "0 -> n X", (jt.Reaction("0 -> n X", "k / 2", draws={"n": "poisson(k / 2)"}),)
    ),
    "drawn event": Feature(
        poisson,
        "event",
        events=(jt.Event.at(1, {"X": "X + m"}, draws={"m": "poisson(D * k / 5)"}),),
        species={"D": 5},
    ),
    "random start": Feature(poisson, "start of 'X'", species={"X": "poisson(k)"}),
    "drawn parameter": Feature(
        geometric,
        "'r'.* drawn",
        births("r"),
        parameters={"r": "exponential(k / 2)"},
    ),
    "delay": Feature(delayed, "delay", births("k", delay="exponential(k / 4)")),
}


@dataclasses.dataclass(frozen=True)
class Featured:
    """Plain births, and some features."""

    names: frozenset

    @property
    def features(self):
        return [feature for name, feature in FEATURES.items() if name in self.names]

    @functools.cached_property
    def model(self):
        def merged(part):
            return {key: value for f in self.features for key, value in getattr(f, part).items()}

        return jt.Network(
            {"X": 0} | merged("species"),
            {"k": K} | merged("parameters"),
            [*births("k / 2"), *(reaction for f in self.features for reaction in f.reactions)],
            events=[event for f in self.features for event in f.events],
            observables={"Y": "X + cases" if "incidence" in self.names else "X"},
            dimensions=merged("dimensions"),
            incidence=merged("incidence"),
        )

    def without(self, name):
        return Featured(self.names - {name})

    def law(self, k=K):
        return summed(poisson(k), *(feature.law(k) for feature in self.features))

    def mean(self, k=K):
        return self.law(k) @ COUNTS

    @property
    def variance(self):
        return self.law() @ (COUNTS - self.mean()) ** 2

    @property
    def slope(self):
        return (self.mean(K + 1e-4) - self.mean(K - 1e-4)) / 2e-4
