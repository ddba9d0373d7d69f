"""Paths in which a draw is forced into a tail of its law, and the probability each stands for.

A path picks a tail, an occasion of its site, and a depth E. It is run once to learn the law's
arguments at that occasion, and so the tail's chance q. It is then run again from the same random
bits, with the draw set to the value that has the chance q exp(−E) beyond it. E is exponential for a
true draw. Here it has a far longer tail, so that an outcome of 1e-12 is soon met.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxtau.arrays import Named
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.rare.paths import Edges, ForcedPaths
from jaxtau.estimators.rare.probes import Probed
from jaxtau.estimators.rare.sites import (
    CHOSEN,
    OCCASION,
    SITE,
    UNSET,
    VALUES,
    Tail,
    drawing,
    edge_of,
)
from jaxtau.estimators.rare.windows import windows_in
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import draws_in, fact
from jaxtau.expressions.laws.moments import typical
from jaxtau.expressions.laws.table import LAWS
from jaxtau.expressions.laws.tails import chance_beyond, quantile
from jaxtau.expressions.operations import evaluator

_RARE = 0.05  # The chance that a path has a draw in some one tail.
_DEEPEST = 33.0  # Beyond this depth lie chances that a sampler's 53 bits do not resolve.
_SCALE = 6.0  # The depths have a density in proportion to 1 / (this + E)².
_SPARE_OCCASIONS = 0.25  # Added to the usual number, so that any occasion can be picked.
_PAIRED = 0.25  # The share of probes that force a second draw too, where a site has several.
# A probe goes deeper than it is weighted for by so many gaps between probes, up to a limit. A step
# between two of them is then overrated, and not underrated.
_GAPS, _MOST_DEEPER = 8, 6.0
_PLAN_SEED = 64  # Past those of the rounds of probes.

Runner = Callable[[Named], Probed]  # Runs the same paths, given the values of the added names.


def tails_of(problem: EstimationProblem, in_reactions: bool = True) -> tuple[Tail, ...]:
    """Both tails of each draw that can act on a quantity. A draw follows those that it reads."""
    found: dict[Tail, None] = {}
    for site, name, node in drawing(problem.network.structure):
        if site.kind == "reaction":
            acts = in_reactions and problem.relevant[site.owner]
        else:
            acts = name is None or name in problem.relevant_names
        tails = (Tail(site, draw, side) for draw in draws_in(node) for side in (1, -1))
        found |= dict.fromkeys(tails if acts else ())
    return tuple(found)


def _edge(tail: Tail, arguments: list[np.ndarray], reach: float) -> np.ndarray:
    named = dict(zip(LAWS[tail.draw.value[0]].arguments, arguments, strict=True))
    edge = edge_of(tail.draw.with_args(*map(ex.name, named)), tail.side, ex.number(reach))
    return evaluator(named, np.float64(0))(edge)


def edges_of(problem: EstimationProblem, tails: tuple[Tail, ...], probed: Probed) -> Edges:
    """Where each tail begins, for the arguments that its law has on some ordinary paths."""
    sound, structure = ~probed.failed, problem.network.structure
    means = {name: rows[sound].mean() for name, rows in probed.series.items()}
    means |= {name: max(np.round(means[name]), 1.0) for name in structure.species}
    first = problem.values.named, problem.start
    later = problem.values.named | means, problem.start + problem.span / 2
    changing, rows = {*structure.moving, *structure.assigned_parameters}, []
    windows: list[tuple[int, float, float]] = []
    for j, tail in enumerate(tails):
        site, draw, side = tail
        if site.kind == "reaction":
            occasions = probed.fired[sound, site.owner].mean()
        else:
            occasions = 1 if site.kind == "start" else probed.series[site.counter][sound, -1].mean()
        occasions, (named, t) = max(occasions, 1), first if site.kind == "start" else later
        evaluate = evaluator(named, np.float64(t))
        arguments, law = [np.asarray(evaluate(typical(a))) for a in draw.args], draw.value[0]
        centre, chance = _edge(tail, arguments, 0), np.array(_RARE / occasions)
        edge = quantile(law, arguments, side, chance, centre)
        known = draw.with_args(*(ex.number(float(a)) for a in arguments))
        mean, variance = (
            evaluate(fact(known, own)) for own in (LAWS[law].mean, LAWS[law].variance)
        )
        with np.errstate(all="ignore"):
            reach = np.nan_to_num(side * (edge - mean) / np.sqrt(variance), posinf=0).clip(0)
        fixed = not any(a.drawn or a.timed or changing & {*ex.names_in(a)} for a in draw.args)
        empty = fixed and not chance_beyond(law, arguments, side, edge)
        if side > 0 and not LAWS[law].whole:
            nodes = [node for own, _, node in drawing(structure) if own == site]
            found = windows_in(nodes, draw, arguments, float(chance), named, t)
            windows += [(j, *own) for own in found]
        rows.append((reach, occasions, edge, not empty))
    reaches, occasions, values, possible = map(np.array, zip(*rows, strict=True))
    steady = np.repeat(values[::2] == values[1::2], 2)
    return Edges(tails, reaches, occasions, possible, steady, tuple(windows))


class Forcing(NamedTuple):
    """One draw of each path.

    Attributes:
        tail: its number, or −1 where none is forced.
        weight: the factor on the tail's chance in what the path stands for.
    """

    tail: np.ndarray
    depth: np.ndarray
    weight: np.ndarray

    def outcomes(self, edges: Edges, records: np.ndarray) -> np.ndarray:
        """Four rows: the tail's edge and chance, the value to set, and the chance of one as far.

        `records` is (paths, 3): whether the occasion came, and the law's arguments then.
        """
        found = np.zeros((4, len(self.tail)))
        found[::2] = UNSET
        for j, own in _groups(np.where(records[:, 0] > 0, self.tail, -1)):
            tail = edges.tails[j]
            law, side = tail.draw.value[0], tail.side
            arguments = list(records[own, 1 : 1 + len(tail.draw.args)].T)
            edge = _edge(tail, arguments, edges.reaches[j])
            chance = chance_beyond(law, arguments, side, edge)
            value = quantile(law, arguments, side, chance * np.exp(-self.depth[own]), edge)
            rarity = chance_beyond(law, arguments, side, value - side * LAWS[law].whole)
            some = (chance > 0) & np.isfinite(value)
            found[:, own[some]] = np.stack([edge, chance, value, rarity])[:, some]
        return found


def _groups(numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    return ((j, np.flatnonzero(numbers == j)) for j in np.unique(numbers[numbers >= 0]))


def _forcing(tail: np.ndarray, levels: np.ndarray, probes: float = np.inf) -> Forcing:
    """With the depths at some quantiles of their law. There are so many `probes` of a tail."""
    most = _DEEPEST / (_SCALE + _DEEPEST)
    depth = _SCALE * most * levels / (1 - most * levels)
    density = _SCALE / (most * (_SCALE + depth) ** 2)
    deeper = np.minimum(_GAPS / (probes * density), _MOST_DEEPER)
    return Forcing(tail, np.minimum(depth + deeper, _DEEPEST), np.exp(-depth) / density)


def _occasions(
    edges: Edges, tail: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """Pick one for each path. Give 1 / its chance, and the values that say what to force."""
    sites = list(dict.fromkeys(own.site for own in edges.tails))
    once = np.array([own.site.kind == "start" for own in edges.tails])
    share = np.where(once, 1, 1 / (edges.occasions + _SPARE_OCCASIONS))[tail]
    occasion = generator.geometric(share) - 1.0
    site = np.array([float(sites.index(own.site)) for own in edges.tails])[tail]
    named = {SITE: site, OCCASION: occasion, CHOSEN[0]: tail.astype(float)}
    return 1 / (share * (1 - share) ** occasion), named


def planned(
    edges: Edges, paths: int, generator: np.random.Generator, probing: bool = False
) -> tuple[Forcing, dict[str, Any]]:
    """The draw that each path forces, and the values that say which and when.

    The paths are independent unless they are `probing`. Then they are spread evenly.
    """
    possible, each = np.flatnonzero(edges.possible), np.arange(paths)
    if probing:
        tail, levels = possible[each % len(possible)], (each + generator.random(paths)) / paths
    else:
        tail, levels = generator.choice(possible, paths), generator.random(paths)
    forcing = _forcing(tail, levels, paths / len(possible) if probing else np.inf)
    weight, named = _occasions(edges, tail, generator)
    return forcing._replace(weight=forcing.weight * weight * len(possible)), named


def _partners(edges: Edges, first: Forcing, generator: np.random.Generator) -> Forcing:
    """For some paths, a later draw of the same site. The weight allows for that choice."""
    paths, tails = len(first.tail), edges.tails
    tail, odds = np.full(paths, -1), np.ones(paths)
    for j, own in _groups(first.tail):
        later = [k for k in range(j + 1, len(tails)) if edges.possible[k]]
        later = [k for k in later if tails[k].site == tails[j].site]
        if later := [k for k in later if tails[k].draw != tails[j].draw]:
            paired = generator.random(len(own)) < _PAIRED
            tail[own] = np.where(paired, generator.choice(later, len(own)), -1)
            odds[own] = np.where(paired, _PAIRED / len(later), 1 - _PAIRED)
    second = _forcing(tail, generator.random(paths))
    return second._replace(weight=np.where(tail < 0, 1, second.weight) / odds)


def probe_draws(
    problem: EstimationProblem,
    edges: Edges,
    run: Runner,
    paths: int,
    weighed: Callable[[Probed, np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> ForcedPaths:
    """Force each tail in some paths, and then each window.

    `weighed` takes the forced paths, and which of them forced a steady draw. It gives the
    likelihood ratios of their rates, and their effects as (paths, columns).
    """
    generator = np.random.default_rng(problem.spare_seed(_PLAN_SEED))
    first, named = planned(edges, paths, generator, probing=True)
    second = _partners(edges, first, generator)
    named[CHOSEN[1]] = second.tail.astype(float)
    probed = run(named)
    work, found = probed.steps.sum(), []
    for slot, forcing in enumerate((first, second)):
        found.append(forcing.outcomes(edges, probed.records[:, [0, 1 + 2 * slot, 2 + 2 * slot]]))
        if found[-1][1].any():
            named[VALUES[slot]] = found[-1][2]
            probed = run(named)
            work += probed.steps.sum()
    (_, chance, _, rarity), (_, *partner) = found
    ratio, effect = weighed(probed, edges.steady[first.tail])
    paired, own = second.tail >= 0, first.weight * chance
    weight = own * ratio * second.weight * np.where(paired, partner[0], 1) / paths
    luck = np.minimum(ratio, 1) * np.where(paired, partner[2], 1)
    chance = np.minimum(edges.occasions[first.tail] * rarity, 1) * luck
    none = np.full(paths, -1)
    rounds = [(weight, chance, effect.T, own, luck, np.stack([first.tail, second.tail, none]))]
    if edges.windows:
        tail, value, chance = np.array(edges.windows)[np.arange(paths) % len(edges.windows)].T
        own, named = _occasions(edges, tail := tail.astype(int), generator)
        probed = run(named | {VALUES[0]: value})
        work += probed.steps.sum()
        ratio, effect = weighed(probed, edges.steady[tail])
        own, luck = own * chance * len(edges.windows) * probed.records[:, 0], np.minimum(ratio, 1)
        chance = chance * edges.occasions[tail] * luck
        rounds += [(own * ratio / paths, chance, effect.T, own, luck, np.stack([none, none, tail]))]
    each = [np.concatenate(parts, -1) for parts in zip(*rounds, strict=True)]
    kept = (each[0] > 0) & each[2].any(0)
    labels = tuple(tail.label(problem.network) for tail in edges.tails)
    return ForcedPaths._make((*(v[..., kept] for v in each), edges, labels, float(work)))
