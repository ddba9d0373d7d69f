"""Small random models that mix the features, and their spelling as a `Network`."""

import random

import jaxtau as jt
from tests.reference.simulator import Event, Model, Reaction

TIMES = [0.4, 1.0, 2.0]
FEATURES = frozenset(
    [
        *("time", "table", "timed event", "count event", "dimensions", "incidence", "burst"),
        *("drawn event", "random start", "drawn parameter", "delay", "nonlinear"),
    ]
)
SEASONS = [
    "1 + sin(4 * t)",
    "2 * (t >= 0.7)",
    "2 * exp(-t)",
    "2 * (t % 0.5 < 0.2)",
    "min(2 * t, 2)",
]


def generate(seed, features):
    """A chain 0 -> A -> B -> 0. Features land on its reactions at random, and may share one."""
    rng = random.Random(seed)

    def rate(low, high):
        return round(rng.uniform(low, high), 2)

    inflow = Reaction({}, {"A": 1}, "k")
    reactions = [
        inflow,
        Reaction({"A": 1}, {"B": rng.choice([1, 2])}, f"{rate(0.6, 1.5)} * A"),
        Reaction({"B": 1}, {}, "d * B"),
    ]
    species = {"A": rng.randint(0, 6), "B": rng.randint(0, 3)}
    model = Model(species, {"k": rate(2, 5), "d": rate(0.4, 1)}, reactions, [], {}, groups=2)
    making = reactions[:2]

    if "nonlinear" in features:
        reactions += rng.sample(
            [
                Reaction({"A": 2}, {"B": 1}, f"{rate(0.05, 0.2)} * A * (A - 1)"),
                Reaction({"A": 1, "B": 1}, {"A": 2}, f"{rate(0.05, 0.15)} * A * B"),
                Reaction({"B": 2}, {}, f"{rate(0.5, 1.5)}"),  # Only the counts stop it.
                Reaction({}, {"A": 1}, f"{rate(2, 4)} / (1 + (B / 3) ** 2)"),
            ],
            2,
        )
    if "dimensions" in features:
        species["G"] = [rng.randint(0, 2), rng.randint(1, 3)]
        model.parameters["w"] = [rate(0.1, 0.3), rate(0.5, 0.9)]
        spread = Reaction({"B": 1}, {"G[a]": 1}, "w[a] * B")
        reactions += [spread, Reaction({"G[a]": 1}, {}, "G[a]")]
        reactions += [Reaction({}, {"A": 1}, "sum(w[b] * G[b])")]
        making.append(spread)
    if "incidence" in features:
        rng.choice(reactions).counted = True
    for reaction, feature in zip(rng.sample(reactions, 2), ["time", "table"], strict=True):
        if feature in features:
            reaction.season = rng.choice(SEASONS) if feature == "time" else "u"
    if "table" in features:
        values = [rate(0, 2), 2, 0, rate(0, 2)]
        model.tables["u"] = [0, rate(0.2, 0.9), 1, 3], values, rng.choice(["step", "linear"])
    if "burst" in features:
        reaction = rng.choice(making)
        reaction.gives = dict.fromkeys(reaction.gives, "n")
        reaction.draws = {"n": rng.choice(["geometric(1)", "poisson(1.5)", "binomial(3, 0.4)"])}
    if "delay" in features:
        for reaction in rng.sample(making, 2):
            reaction.delay = rng.choice(["0.3", "gamma(2, 0.2)", "uniform(0, 1)", "0.1 + B / 17"])
    if "timed event" in features:
        when = rng.choice([[1.0], [0.5, 1.0, 1.5, 2.0], [0.0, 1.3]])
        sets = rng.choice([{"A": "A + 3", "k": "k / 2"}, {"A": "B", "B": "A", "d": "d + 0.3"}])
        model.events.append(Event(when, sets))
    if "drawn event" in features:
        moved = {"m": rng.choice(["binomial(B, 0.5)", "binomial(B, 0.9)"])}
        model.events.append(Event([0.8, 1.7], {"B": "B - m", "A": "A + m"}, moved))
    if "count event" in features:
        when = rng.choice(["B >= 4", "A > B + 2", "A + B >= 7"])
        sets = rng.choice([{"A": 0}, {"B": 1, "d": "d + 0.2"}])
        model.events.append(Event(when, sets, delay=rng.choice([None, "0.23"])))
    if "random start" in features:
        species["A"] = rng.choice(["poisson(4)", "binomial(8, 0.5)", "1 + geometric(1)"])
    if "drawn parameter" in features:
        model.parameters["k"] = rng.choice(["gamma(2, 2)", "uniform(0, 7)"])
    return model


def _side(terms):
    return " + ".join(f"{n} {name}" for name, n in terms.items()) or "0"


def _event(event):
    if isinstance(event.when, str):
        return jt.Event(event.when, event.sets, delay=event.delay)
    if len(event.when) == 1:
        return jt.Event(f"t >= {event.when[0]}", event.sets, draws=event.draws)
    if len(event.when) == 2:
        return jt.Event.at(event.when, event.sets, draws=event.draws)
    return jt.Event.every(event.when[0], event.sets, draws=event.draws)


def as_network(model):
    def declared(values):
        return {f"{name}[g]" if isinstance(v, list) else name: v for name, v in values.items()}

    reactions = [
        jt.Reaction(
            f"{_side(reaction.takes)} -> {_side(reaction.gives)}",
            propensity=f"({reaction.law}) * ({reaction.season})".removesuffix(" * (1)"),
            draws=reaction.draws,
            delay=reaction.delay,
            name="counted" if reaction.counted else None,
        )
        for reaction in model.reactions
    ]
    tables = {name: jt.Table(*table) for name, table in model.tables.items()}
    counted = [f"{reaction}" for reaction in model.reactions if reaction.counted]
    return jt.Network(
        declared(model.species),
        declared(model.parameters) | tables,
        reactions,
        events=[_event(event) for event in model.events],
        dimensions={"g": model.groups} if "G" in model.species else {},
        incidence={"each": "counted"} if counted else {},
        observables={"cases": "sum(each[b])" if "[a]" in counted[0] else "each"} if counted else {},
    )
