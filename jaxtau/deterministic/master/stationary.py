"""The stationary law, on a box that grows until hardly any probability is at its edge.

A *class* is a set of states that lead to each other and to no other. Each has a stationary law of
its own, so there is just one if the paths are sure to end in one class. A class that reaches the
edge of the box is solved with the jumps through the edge left out, and stands if few of its paths
are there, and if nothing outside the box could hold them (see `far_modes`). States that meet a stop
condition are classes too, and the law is then a mixture by the chance of each fate.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxtau.deterministic.master.balance import as_graph, balanced
from jaxtau.deterministic.master.far_modes import ESCAPED, probes, resting_places
from jaxtau.deterministic.master.state_space import ZERO_RATE, StateSpace
from jaxtau.errors import SimulationError, TooLargeError, warn

_FEWEST_STATES = 2048  # So many are quick, and may show a second peak beyond a deep valley.
_RIM = 8  # Within one part in so many of a face, a state may be a dead end that the box has made.
_MOST_CLASSES = 8  # That are tried in one box.
# The search is given up if six widenings, which make a box 5.6 times as wide, have not cut the
# probability at its edge 16-fold. The box must by then be large, and far past the mean field.
_WIDENINGS, _FALL, _PATIENCE, _PAST = 6, 16, 5000, 16
_SPREADS, _SPARE = 6, 8  # The room around a far mode: in Poisson standard deviations, and counts.


def _reaching(graph: sparse.csr_array, goals: np.ndarray) -> np.ndarray:
    """Whether each state leads to one of the `goals`."""
    back, ends = as_graph(graph.T), np.flatnonzero(goals)
    return csgraph.dijkstra(back, indices=ends, min_only=True, unweighted=True) < np.inf


def _classes(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """A label for each set of states that lead to each other, and those that lead no further."""
    count, labels = csgraph.connected_components(as_graph(graph), connection="strong")
    sources, targets = (labels[ends] for ends in graph.nonzero())
    return labels, np.setdiff1d(np.arange(count), sources[sources != targets])


class _Chain:
    """The jumps among the states of a box, less those that can only lead out of it.

    Attributes:
        starts: the probability that paths begin in each state.
        exits: (channels, states): whether a jump leaves the states that are kept.
        closed: a state of each class that has no exit, and has not stopped.
        stopped: whether each of the states that are kept meets the stop condition.
        open: whether any jump leaves by each face of the box.
    """

    def __init__(self, space: StateSpace, states: np.ndarray, weights: np.ndarray) -> None:
        self.space, n = space, len(space.states)
        self.starts = np.bincount(space.find(states), weights, n)
        rates, self.targets = space.rates(space.states, 0), space.targets() - space.sinks
        self.bad = ~((rates >= ZERO_RATE) & (rates < np.inf))
        sources = np.broadcast_to(np.arange(n), rates.shape)
        self.fires = (rates > 0) & (self.targets != sources) & ~self.bad.any(0)
        inside = self.fires & (self.targets >= 0)
        flow = sparse.csr_array((rates[inside], (sources[inside], self.targets[inside])), (n, n))
        labels, last = _classes(flow)
        leaking = (self.fires & ~inside).any(0) | self.bad.any(0)
        reached = _reaching(flow.T, self.starts > 0)  # A bad rate may cut some off.
        closed = reached & np.isin(labels, np.setdiff1d(last, labels[leaking]))
        inner = ~self._near_faces(space.states).any(1) & ~self.bad.any(0)
        inner |= self.starts > 0
        self.kept = np.flatnonzero(reached & _reaching(flow, inner | closed))
        self.flow, self.whole = flow[self.kept][:, self.kept], not leaking.any()
        self.exits = (self.fires & ~np.isin(self.targets, self.kept))[:, self.kept]
        self.open = np.isin(np.arange(-space.sinks, 0), self.targets[self.fires])
        stopped = space.stopped(space.states)
        self.stopped, closed = stopped[self.kept], closed & ~stopped
        self.closed = np.flatnonzero(closed)[np.unique(labels[closed], return_index=True)[1]]

    def _near_faces(self, states: np.ndarray) -> np.ndarray:
        """(states, faces): whether each is in the rim."""
        space = self.space
        rim = (space.high - space.low) // _RIM
        near = [(states < space.low + rim) & (space.low > 0), states > space.high - rim]
        return np.stack(near, -1).reshape(len(states), space.sinks)

    def in_rim(self, members: np.ndarray, law: np.ndarray) -> np.ndarray:
        """`at_edge`, with the whole rim of an open face, since a long tail is thin everywhere."""
        edge = self.at_edge(members, law)
        rim = law @ self._near_faces(self.space.states[self.kept[members]])
        return np.where(edge > 0, np.maximum(edge, rim), 0)

    def at_edge(self, members: np.ndarray, law: np.ndarray) -> np.ndarray:
        """The probability at each face of the box, under a law on some of the states kept."""
        space, (reaction, place) = self.space, np.nonzero(self.exits[:, members])
        targets, weights = self.targets[reaction, self.kept[members[place]]], law[place]
        faces = np.zeros(space.sinks)
        np.add.at(faces, targets[targets < 0] + space.sinks, weights[targets < 0])
        targets, weights = targets[targets >= 0], weights[targets >= 0]
        # A dead end is blamed on every face that it is near.
        return faces + weights @ self._near_faces(space.states[targets])

    def check_rates(self, members: np.ndarray, law: np.ndarray, tolerance: float) -> None:
        """Refuse a law under which paths meet a bad propensity."""
        targets = self.targets[:, self.kept[members]]
        meets = (targets >= 0) & np.take(self.bad.any(0), targets.clip(0))
        weights = (self.exits[:, members] & meets) * law
        at_once = self.bad.any(0) * self.starts
        if weights.sum() + at_once.sum() > tolerance:
            state = int(at_once.argmax() if at_once.any() else targets.flat[weights.argmax()])
            raise self.space.bad_rate(int(self.bad[:, state].argmax()), state, "which paths reach")

    def next_jumps(self, members: np.ndarray) -> sparse.csr_array:
        """Where each of some states goes next, as probabilities."""
        return sparse.diags_array(1 / self.flow.sum(1)[members]) @ self.flow[members]

    def on_the_way(self, members: np.ndarray) -> sparse.csr_array:
        """The jumps of paths that have not reached a class, each of which then starts anew."""
        rows = self.next_jumps(members)
        others = np.setdiff1d(np.arange(len(self.kept)), members)
        ended, anew = rows[:, others].sum(1), self.starts[self.kept[members]]
        flow = rows[:, members] + sparse.csr_array(ended[:, None]) @ sparse.csr_array(
            anew[None] / anew.sum()
        )
        return sparse.csr_array(flow - sparse.diags_array(flow.diagonal()))


def _several(space: StateSpace, states: Sequence[int]) -> SimulationError:
    first, second = map(space.describe, states[:2])
    return SimulationError(
        f"There is more than one stationary law: a path that comes to {first} never comes to "
        f"{second}, nor the other way round. For the chance of each fate, ask for a late time."
    )


def _attempt(chain: _Chain, tolerance: float) -> tuple[np.ndarray | None, np.ndarray]:
    """The law on one box, if it has just one class; and the probability at each face."""
    space, (labels, last) = chain.space, _classes(chain.flow)
    law, faces, standing = np.zeros(len(space.states)), np.zeros(space.sinks), []

    def solved(members: np.ndarray, flow: sparse.csr_array, precision: float) -> np.ndarray:
        own = balanced(flow, precision)
        chain.check_rates(members, own, tolerance)
        return own

    running = np.setdiff1d(last, labels[chain.stopped])
    for label in running[:_MOST_CLASSES]:
        members = np.flatnonzero(labels == label)
        own = solved(members, chain.flow[members][:, members], tolerance)
        edge = chain.in_rim(members, own)
        law[chain.kept[members]], faces = own, faces + edge
        standing += [chain.kept[members[own.argmax()]]] * bool(edge.sum() <= tolerance)
    if len(standing) > 1:
        raise _several(space, standing)
    if len(running) > 1:
        return None, faces
    ended, law[chain.kept[chain.stopped]] = np.isin(labels, last), 1
    passing, arrivals = np.flatnonzero(~ended), chain.starts[chain.kept] * ended
    # Paths might escape on their way to a class, or have several fates.
    if len(passing) and (len(last) > 1 or chain.exits[:, passing].any()):
        precision = tolerance if len(last) > 1 else tolerance**0.5
        visits = solved(passing, chain.on_the_way(passing), precision)
        faces += chain.at_edge(passing, visits)
        flux = visits @ chain.next_jumps(passing) * ended
        if len(last) > 1 and not flux.any():
            raise SimulationError(
                "Paths meet the stop condition so seldom that rounding hides where they do. Ask "
                "for a late time, or for a condition that is nearer."
            )
        arrivals += (1 - arrivals.sum()) * flux / (flux.sum() or 1)
    if len(last) > 1:
        law[chain.kept] *= np.bincount(labels, arrivals)[labels]
    return law, faces


class _Outside:
    """What may lie beyond the box. It is looked for only if paths can leave that."""

    def __init__(self, space: StateSpace, first: np.ndarray) -> None:
        self.space, self.first = space, first

    @functools.cached_property
    def probes(self) -> np.ndarray:
        """The nearest come first."""
        found = probes(self.space.drift, self.space.named, self.first)
        return found[np.argsort(np.abs(found - self.first).sum(1))]

    @functools.cached_property
    def rests(self) -> np.ndarray:
        """Where the rate equations end."""
        space = self.space
        if space.drift.linear:
            return space.states[:0]
        found = np.asarray(resting_places(space.drift, space.named, self.probes))
        found = found[~np.isnan(found).any(1)]
        return found[~space.stopped(found.round())]

    def unexplored(self, chain: _Chain) -> tuple[np.ndarray, str] | None:
        """Some counts past an open face of the box that could change the law, and why."""
        space, drift = self.space, self.space.drift

        def past(x: np.ndarray) -> np.ndarray:
            below, above = x < space.low - 0.5, x > space.high + 0.5
            return x[(below & chain.open[::2] | above & chain.open[1::2]).any(1)]

        if len(far := past(self.rests)):
            nearest = far[np.abs(far - self.first).sum(1).argmin()]
            verb = "run away to" if nearest.max() >= ESCAPED else "also come to rest near"
            return nearest, f"the rate equations {verb}"
        if space.stop is not None and not chain.stopped.any():
            far = past(self.probes.round())
            if len(far := far[space.stopped(far)]):
                return far[0], "the stop condition is met at"
        if not drift.linear:  # A reaction that sets in only beyond the box may never be undone.
            inside = (drift.terms(space.named, 1.0 * space.states) > 0).any(0)
            ways = np.hstack([drift.change > 0, drift.change < 0])
            new, far = (ways & ~ways[inside].any(0)).any(1), past(self.probes.round())
            if len(far := far[(drift.terms(space.named, far)[:, new] > 0).any(1)]):
                return far[0], "another reaction sets in at"
        return None


def _law_in_a_box(
    space: StateSpace,
    beginning: tuple[np.ndarray, np.ndarray],
    outside: _Outside,
    tolerance: float,
    report: Callable[[float], None],
) -> tuple[_Chain, np.ndarray, float]:
    """Grow the box until its edge is nearly empty: its chain, the law, and what is at the edge."""
    _, reach, runs_away = space.mean_field_range(0.0, 1e30)
    history: list[float] = []
    while True:
        report(len(space.states))
        chain = _Chain(space, *beginning)
        if len(chain.closed) > 1:
            raise _several(space, chain.closed.tolist())
        if (
            not chain.whole
            and 4 * len(space.states) < min(4 * _FEWEST_STATES, space.limit)
            and not chain.bad.any()
        ):
            growing = chain.open
        else:
            law, faces = _attempt(chain, tolerance)
            if law is not None and faces.sum() <= tolerance:
                return chain, law, float(faces.sum())
            growing = faces >= min(faces.max(), tolerance / space.sinks)
            history.append(faces.sum())
            stalled = len(history) > _WIDENINGS and _FALL * history[-1] > history[-1 - _WIDENINGS]
            i = int(faces.argmax()) // 2
            if stalled and len(space.states) > _PATIENCE:
                rests = outside.rests[outside.rests.max(1) < ESCAPED, i]
                if runs_away or space.high[i] > _PAST * rests.max(initial=int(reach[i])):
                    raise SimulationError(
                        f"There is no stationary law: {space.network.structure.species[i]!r} can "
                        f"grow without bound, or at least far past {space.high[i]:,}. Ask for a "
                        "finite time, or add a reaction that removes it."
                    )
        space.widen(growing)
        try:
            space.explore(space.states)
        except TooLargeError as error:
            if runs_away:
                raise SimulationError(
                    f"There is no stationary law, or none in reach: the mean field grows without "
                    f"bound. {error}"
                ) from None
            raise


def _take_in(space: StateSpace, counts: np.ndarray) -> None:
    """Widen the box to hold some counts, with room around them."""
    room = _SPREADS * np.sqrt(counts) + _SPARE
    low = np.where(counts < space.low, (counts - room).clip(0), space.low).astype(np.int64)
    high = np.where(counts > space.high, counts + room, space.high).astype(np.int64)
    if len(space.states) * ((high - low + 1) / (space.high - space.low + 1)).max() > space.limit:
        raise TooLargeError
    space.low, space.high = low, high
    space.explore(space.states)


def stationary_law(
    space: StateSpace, start: float, tolerance: float, report: Callable[[float], None]
) -> tuple[np.ndarray, float]:
    """The probability of each of a space's states, after it has grown, and that at its edge.

    If something beyond the states could not be weighed, it warns, and gives 1 for the second.
    """
    beginning = starts, weights = space.beginning(start)
    space.low, space.high = (
        np.minimum(space.low, starts.min(0)),
        np.maximum(space.high, starts.max(0)),
    )
    space.widen(np.ones(space.sinks, bool))
    space.explore(np.concatenate([space.states, starts]))
    outside = _Outside(space, weights @ starts)
    chain, law, edge = _law_in_a_box(space, beginning, outside, tolerance, report)
    while not chain.whole and (found := outside.unexplored(chain)):
        try:
            _take_in(space, found[0])
            chain, law, edge = _law_in_a_box(space, beginning, outside, tolerance, report)
        except TooLargeError:
            place = dict(zip(space.network.species, map(round, found[0]), strict=False))
            warn(
                f"This is only the law of paths that stay near their start: {found[1]} "
                f"{place!s:.200}, and the states up to there are more than max_states. The "
                "stationary law may be quite different. Raise max_states, or ask for a late time."
            )
            return np.pad(law, (0, len(space.states) - len(law))), 1.0
    if space.stop is not None and not (chain.whole or chain.stopped.any()):
        warn(
            f"None of the {len(space.states):,} states listed meets the stop condition, but paths "
            "go beyond them, and may meet it in the end. Write it with >= or <=, or ask for a late "
            "time."
        )
    return law, edge
