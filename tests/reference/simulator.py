"""A reference simulator: slow, plain, and with nothing but the standard library.

A model is data, and its formulas are Python. The index `a` runs over the groups, and `sum(...)`
adds up over `b`. A reaction's propensity is `law * season`, where only the season reads the time,
and lies between 0 and `PEAK`. Jumps are proposed at the peak rate, and then thinned.
"""

import bisect
import dataclasses
import functools
import heapq
import itertools
import math
import random
import re

PEAK = 2.0


@dataclasses.dataclass
class Reaction:
    takes: dict
    gives: dict  # A coefficient may be the name of a draw.
    law: str
    season: str = "1"
    draws: dict = dataclasses.field(default_factory=dict)
    delay: str | None = None
    counted: bool = False  # In the incidence `cases`.


@dataclasses.dataclass
class Event:
    when: list | str  # Times, or a condition on the counts.
    sets: dict
    draws: dict = dataclasses.field(default_factory=dict)
    delay: str | None = None


@dataclasses.dataclass
class Model:
    species: dict  # Each value is a formula, or a list with a number for each group.
    parameters: dict
    reactions: list
    events: list
    tables: dict  # Times, values, and "step" or "linear".
    groups: int


@functools.cache
def _code(formula):
    return compile(re.sub(r"sum\((.*?)\)", r"sum(\1 for b in groups)", formula), formula, "eval")


def _functions(rng):
    def poisson(mean):
        arrivals = itertools.accumulate(rng.expovariate(1) for _ in itertools.count())
        return next(n for n, time in enumerate(arrivals) if time > mean)

    return {
        "sin": math.sin,
        "exp": math.exp,
        "poisson": poisson,
        "gamma": rng.gammavariate,
        "uniform": rng.uniform,
        "binomial": lambda n, p: sum(rng.random() < p for _ in range(n)),
        "geometric": lambda mean: int(rng.expovariate(math.log1p(1 / mean))),
    }


def _look_up(times, values, kind, t):
    row = bisect.bisect_right(times, t) - 1
    slope = (values[row + 1] - values[row]) / (times[row + 1] - times[row])
    return values[row] + (kind == "linear") * slope * (t - times[row])


def _path(model, times, rng):
    names = _functions(rng) | {"groups": range(model.groups), "cases": 0, "t": 0.0}
    agenda, order, rows = [], itertools.count(), []

    def value(formula):
        return eval(_code(str(formula)), names)

    def assign(values, a=None):
        for target, amount in values.items():
            if target.endswith("[a]"):
                names[target[:-3]][a] = amount
            else:
                names[target] = amount

    def add(change, a):
        names["a"] = a
        assign({target: value(target) + amount for target, amount in change.items()}, a)

    def plan(time, action, *arguments, last=False):
        heapq.heappush(agenda, (time, last, next(order), functools.partial(action, *arguments)))

    def draw(draws):
        for name, law in draws.items():
            names[name] = value(law)

    def happen(event):
        draw(event.draws)
        values = {target: value(formula) for target, formula in event.sets.items()}
        plan(names["t"] + value(event.delay or 0), assign, values)

    def fire(reaction, a):
        draw(reaction.draws)
        change = {target: value(n) for target, n in reaction.gives.items()}
        for target, n in reaction.takes.items():
            change[target] = change.get(target, 0) - n
        names["cases"] += reaction.counted
        if reaction.delay:
            plan(
                names["t"] + value(reaction.delay),
                add,
                {s: max(n, 0) for s, n in change.items()},
                a,
            )
            change = {s: min(n, 0) for s, n in change.items()}
        add(change, a)

    def peak_rate(reaction, a):
        names["a"] = a
        enough = all(value(s) + reaction.gives.get(s, 0) >= n for s, n in reaction.takes.items())
        return enough and value(reaction.law) * (1 if reaction.season == "1" else PEAK)

    def record():
        counts = [names[s] if isinstance(names[s], list) else [names[s]] for s in model.species]
        rows.append([*itertools.chain(*counts), names["cases"]])
        names["cases"] = 0

    for name, start in (model.parameters | model.species).items():
        names[name] = list(start) if isinstance(start, list) else value(start)
    for time in times:
        plan(time, record, last=True)
    for event in model.events:
        for time in event.when if isinstance(event.when, list) else ():
            plan(time, happen, event)
    watched = [event for event in model.events if isinstance(event.when, str)]
    was = [False] * len(watched)
    channels = [
        (reaction, a)
        for reaction in model.reactions
        for a in range(model.groups if "[a]" in f"{reaction}" else 1)
    ]

    while len(rows) < len(times):
        for i, event in enumerate(watched):
            now = value(event.when)
            if now and not was[i]:
                happen(event)
            was[i] = now
        rates = [peak_rate(*channel) for channel in channels]
        names["t"] += rng.expovariate(sum(rates)) if sum(rates) else math.inf
        if names["t"] >= agenda[0][0]:
            names["t"], _, _, action = heapq.heappop(agenda)
            action()
            continue
        reaction, names["a"] = rng.choices(channels, rates)[0]
        for name, table in model.tables.items():
            names[name] = _look_up(*table, names["t"])
        if reaction.season == "1" or rng.uniform(0, PEAK) < value(reaction.season):
            fire(reaction, names["a"])
    return rows


def simulate(model, times, paths, seed):
    """For each path and time: every count, and then the cases since the time before."""
    rng = random.Random(seed)
    return [_path(model, times, rng) for _ in range(paths)]
