"""Networks that only the experiments use."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxtau as jt

DATA = Path(__file__).parents[1] / "configs" / "data"


def chain(species, molecules=1000):
    """X0 -> X1 -> ..., each at rate 1."""
    counts = {f"X{i}": molecules * (i == 0) for i in range(species)}
    reactions = [jt.Reaction(f"X{i} -> X{i + 1}", rate="k") for i in range(species - 1)]
    return jt.Network(counts, {"k": 1.0}, reactions, name=f"Chain of {species}")


def holding_company(units=200):
    """Moraes, section 3.3.5: business units feed one large account. E Y(3) is 97,635.64."""
    names = [f"X{i}" for i in range(units)]
    reactions = [jt.Reaction(f"0 -> {name}", rate="k") for name in names]
    reactions += [jt.Reaction(f"{name} -> Y", rate="c") for name in names]
    reactions += [jt.Reaction("Y -> 0", rate="a"), jt.Reaction("Y -> 50 Y", rate="b")]
    counts, rates = dict.fromkeys(names, 1) | {"Y": 100_000}, {"k": 1, "c": 1, "a": 0.5, "b": 0.01}
    return jt.Network(counts, rates, reactions, name="Holding company")


def small_sir(people=100, r0=3.0):
    """An epidemic from one case, with a mean infectious period of 1."""
    rates, counts = {"beta": r0 / people, "gamma": 1.0}, {"S": people - 1}
    return jt.example("sir").replace(parameters=rates, initial=counts)


def expression():
    """The sensitivity example in Anderson's slides. ∂/∂k E P(30) is −318.0728."""
    laws = [("0 -> M", 2), ("M -> M + P", 10), ("M -> 0", "k"), ("P -> 0", 1)]
    reactions = [jt.Reaction(*law) for law in laws]
    return jt.Network({"M": 0, "P": 0}, {"k": 0.25}, reactions, name="Transcription")


def reduced_virus():
    """Anderson's slides: the virus with its structural protein averaged to 500 E."""
    virus = jt.example("virus")
    kept = [r for r in virus.reactions if "S" not in dict(r.reactants + r.products)]
    assembly = jt.Reaction("G -> V", rate="assembly * translation / protein_decay * E")
    return jt.Network({"G": 0, "E": 10, "V": 0}, virus.parameters, [*kept, assembly])


def stiff():
    """After Moraes, section 7.5, which gives no rates: a fast exchange feeds a slow product."""
    laws = [("A -> B", 20), ("B -> A", 20), ("B -> C", 0.2), ("C -> 0", 0.1)]
    return jt.Network({"A": 1000, "B": 1000, "C": 0}, {}, [jt.Reaction(*law) for law in laws])


def autoregulation():
    """Moraes, section 9.6.5: a protein's dimer represses its own gene."""
    laws = {
        "DNA + P2 -> Bound": 0.1, "Bound -> DNA + P2": 0.7, "DNA -> DNA + mRNA": 0.35,
        "mRNA -> 0": 0.3, "2 P -> P2": 0.1, "P2 -> 2 P": 0.9, "mRNA -> mRNA + P": 0.2,
        "P -> 0": 0.1,
    }  # fmt: skip
    rates = {f"c{j}": rate for j, rate in enumerate(laws.values(), 1)}
    counts = {"DNA": 7, "Bound": 3, "mRNA": 10, "P": 10, "P2": 10}
    return jt.Network(counts, rates, list(map(jt.Reaction, laws, rates)), name="Autoregulation")


def observed(model, times, seed, paths=1, **options):
    """Synthetic data: exact paths, seen at some times."""
    run = jt.simulate(model, times, paths, seed=seed, keep=list(model.species), **options)
    return jt.read_observations(run.to_xarray()[list(model.species)], model)


def eyam():
    """The SIR model and the counts of the plague in Eyam."""
    model = jt.example("sir").replace(parameters={"beta": 0.019602, "gamma": 3.20383})
    return model, jt.read_observations(DATA / "eyam.csv", model)


def two_jumps(jump=4, rates=(3.78, 7.20), start=100):
    """Moraes, sections 8.3 and 9.6.1: decay by ones and by larger jumps."""
    laws = [jt.Reaction("X -> 0", "c1"), jt.Reaction(f"{jump} X -> 0", propensity="c2 * X")]
    return jt.Network({"X": start}, dict(zip(("c1", "c2"), rates, strict=True)), laws, name="Decay")


def birth_death():
    """Moraes, section 9.6.3."""
    laws = [jt.Reaction("0 -> X", "c1"), jt.Reaction("X -> 0", "c2")]
    return jt.Network({"X": 17}, {"c1": 1.0, "c2": 0.06}, laws, name="Birth and death")


def binding_grid(side):
    """A + B ⇌ C, all diffusing on a square: 14 channels a cell."""
    return jt.Network(
        dimensions={"cell": jt.Grid((side, side), periodic=True)},
        species={"A[cell]": 10, "B[cell]": 10, "C[cell]": 0},
        parameters={"D": 1.0, "on": 0.1, "off": 1.0},
        reactions=[
            jt.Reaction("A[c] + B[c] -> C[c]", rate="on"),
            jt.Reaction("C[c] -> A[c] + B[c]", rate="off"),
        ],
        movement=dict.fromkeys("ABC", "D"),
    )


def seir_groups(groups, people=50_000):
    """Groups that mix mostly with their neighbours, with R0 near 2.5."""
    gaps = np.abs(np.subtract.outer(*[np.arange(groups)] * 2))
    contact = 0.2 + np.exp(-gaps / 2)
    return jt.Network(
        dimensions={"age": groups},
        species={"S[age]": people - 20, "E[age]": 0, "I[age]": 20, "R[age]": 0},
        parameters={
            "contact[age, age]": contact / contact.sum(1).mean(),
            "N[age]": people,
            "beta": 0.5,
            "kappa": 0.3,
            "gamma": 0.2,
        },
        reactions=[
            jt.Reaction(
                "S[a] -> E[a]", propensity="beta * S[a] * sum(contact[a, b] * I[b] / N[b])"
            ),
            jt.Reaction("E[a] -> I[a]", rate="kappa"),
            jt.Reaction("I[a] -> R[a]", rate="gamma"),
        ],
    )


# By the name of the model.
PRIORS = {
    "Predators": {"a": "lognormal(0, 2)", "b": "lognormal(-5, 2)", "c": "lognormal(0, 2)"},
    "Measles": {
        "beta": "lognormal(3.5, 0.7)",
        "gamma": "lognormal(0, 0.7)",
        "rho": "uniform(0, 1)",
    },
    "Telegraph": {"on": "lognormal(0, 1)", "off": "lognormal(0, 1)", "make": "lognormal(3, 1)"},
}


def public_file(name):
    """One of the public test files, or None if JAXTAU_TEST_DATA does not say where they are."""
    folder = os.environ.get("JAXTAU_TEST_DATA")
    return folder and Path(folder, name)


def noisy_predators():
    """Wilkinson's model of `textbook/lv_noise_10.csv`, at the true rates, and its noise."""
    laws = {"a": "prey -> 2 prey", "b": "prey + predator -> 2 predator", "c": "predator -> 0"}
    counts = {"prey": "poisson(50)", "predator": "poisson(100)"}
    reactions = [jt.Reaction(equation, rate) for rate, equation in laws.items()]
    model = jt.Network(counts, {"a": 1.0, "b": 0.005, "c": 0.6}, reactions, name="Predators")
    return model, jt.GaussianNoise(10)


def consett():
    """A model of `epidemics/consett_1948.csv`, with rates for each week, and its noise."""
    reactions = [
        jt.Reaction("S + I -> 2 I", "beta / 38000 / 7"),
        jt.Reaction("I -> 0", "gamma / 7", name="recovery"),
    ]
    counts, rates = {"S": 1500, "I": 1}, {"beta": 40.0, "gamma": 1.0, "rho": 0.5}
    model = jt.Network(counts, rates, reactions, incidence={"cases": "recovery"}, name="Measles")
    return model, jt.NegativeBinomialNoise(5, "rho")


def telegraph():
    """A gene that is transcribed only while it is on. Time is in lifetimes of its mRNA."""
    laws = [("Off -> On", "on"), ("On -> Off", "off"), ("On -> On + M", "make"), ("M -> 0", 1)]
    counts, rates = {"Off": 1, "On": 0, "M": 0}, {"on": 0.6, "off": 1.5, "make": 30.0}
    return jt.Network(counts, rates, [jt.Reaction(*law) for law in laws], name="Telegraph")


def cells(model, name, times, count, seed=0):
    """Synthetic snapshots: so many cells, shared among some times. Infinity is taken at t = 50."""
    finite, which = np.minimum(times, 50), np.arange(count) % len(times)
    counts = jt.simulate(model, finite, count, seed=seed)[name][np.arange(count), which]
    return pd.DataFrame({"time": np.array(times)[which], "cell": np.arange(count), name: counts})


class RareEvent(NamedTuple):
    """A probability by the master equation. If `ever`, it is that of the event by that time."""

    model: jt.Network
    event: str
    time: float
    ever: bool
    truth: float

    def estimate(self, **options):
        stop = self.event if self.ever else None
        return jt.estimate(self.model, self.event, self.time, stop=stop, **options)


def _from_pairs(species, *pairs):
    return jt.Network(species, reactions=[jt.Reaction(*pair) for pair in pairs])


def rare_events():
    """The first two are from Kuwahara and Mura (2008)."""
    queue = _from_pairs({"X": 40}, ("0 -> X", 1), ("X -> 0", 0.025))
    cycle = _from_pairs(
        {"E1": 1, "A": 50, "C1": 0, "E2": 1, "B": 50, "C2": 0},
        *(("E1 + A -> C1", 1), ("C1 -> E1 + A", 1), ("C1 -> E1 + B", 0.1)),
        *(("E2 + B -> C2", 1), ("C2 -> E2 + B", 1), ("C2 -> E2 + A", 0.1)),
    )
    sis = _from_pairs({"S": 50, "I": 50}, ("S + I -> 2 I", 0.02), ("I -> S", 1))
    filling = _from_pairs({"X": 40}, ("0 -> X", 30), ("X -> 0", 0.5))
    return {
        "overflow": RareEvent(queue, "X >= 80", 100.0, True, 2.98596e-7),
        "futile cycle": RareEvent(cycle, "B <= 25", 100.0, True, 1.73815e-7),
        "extinction": RareEvent(sis, "I == 0", 20.0, True, 1.12553e-7),
        "tail": RareEvent(filling, "X >= 95", 2.0, False, 1.75351e-8),
    }


@functools.cache
def harder_events():
    """Events that no one coordinate leads to, with the master equation's answers."""
    pair = _from_pairs(
        {"X": 10, "Y": 20}, ("0 -> X", 10), ("X -> 0", 1), ("0 -> Y", 10), ("Y -> 0", 0.5)
    )
    reactions = [jt.Reaction("0 -> X", 20), jt.Reaction("X -> 0", 1)]
    reactions.append(jt.Reaction("0 -> Z", propensity="50 * X^40 / (X^40 + 70^40)"))
    events = {
        "two routes": (pair, "X >= 34 or Y >= 48"),
        "both at once": (pair, "X >= 24 and Y <= 8"),
        "a switch that a reaction reads": (jt.Network({"X": 20, "Z": 0}, {}, reactions), "Z >= 1"),
    }
    return {
        name: RareEvent(
            model,
            event,
            5.0,
            True,
            jt.master_equation(model, 5.0, stop=event, tolerance=1e-13).stopped[0],
        )
        for name, (model, event) in events.items()
    }
