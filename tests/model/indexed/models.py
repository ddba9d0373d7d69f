"""Small indexed models."""

import numpy as np

import jaxtau as jt

AGES = ["child", "adult", "old"]
CONTACT = np.array([[18.0, 9, 1], [3, 12, 2], [1, 8, 5]])
SIZES = np.array([2005, 6000, 1500])


def flu(**changes):
    return jt.Network(
        dimensions={"age": AGES},
        species={"S[age]": [2000, 6000, 1500], "I[age]": [5, 0, 0], "R[age]": 0},
        parameters={"contact[age, age]": CONTACT, "N[age]": SIZES, "beta": 0.04, "gamma": 0.4},
        reactions=[
            jt.Reaction(
                "S[a] -> I[a]",
                name="infection",
                propensity="beta * S[a] * sum(contact[a, b] * I[b] / N[b])",
            ),
            jt.Reaction("I[a] -> R[a]", rate="gamma", name="recovery"),
        ],
        observables={"ill": "sum(I[a])", "share[a]": "I[a] / N[a]"},
        incidence={"cases": "infection"},
    ).replace(**changes)


def queues(**changes):
    """Arrivals and departures in two groups: every count and every incidence is Poisson."""
    return jt.Network(
        dimensions={"age": ["young", "old"]},
        species={"X[age]": 0},
        parameters={"k[age]": [3.0, 8.0], "g": 0.5},
        reactions=[
            jt.Reaction("0 -> X[a]", "k[a]", name="arrival"),
            jt.Reaction("X[a] -> 0", "g", name="exit"),
        ],
        incidence={"gone": "exit"},
        observables={"all_gone": "sum(gone[a])"},
    ).replace(**changes)


def gone(times, k=(3.0, 8.0), g=0.5):
    """The mean of `queues`' incidence: (times, age)."""
    times = np.append(0, times)
    return np.outer(np.diff(times + np.expm1(-g * times) / g), k)


def walk(shape, periodic=False, molecules=4000):
    counts = np.zeros(shape, int)
    counts[tuple(size // 2 for size in shape)] = molecules
    return jt.Network(
        {"A[cell]": counts},
        {"D": 0.7},
        dimensions={"cell": jt.Grid(shape, periodic)},
        movement={"A": "D"},
    )
