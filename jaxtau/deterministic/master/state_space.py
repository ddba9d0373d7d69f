"""The states that a network can reach inside a box, and the jumps among them."""

import functools
import warnings
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxtau.arrays import Named, Number
from jaxtau.deterministic.master.channels import OutcomeChannels
from jaxtau.deterministic.master.far_modes import Drift
from jaxtau.deterministic.master.outcomes import assigned
from jaxtau.errors import SimulationError, TooLargeError
from jaxtau.expressions.laws.draws import requirements
from jaxtau.expressions.nodes import ONE, Node
from jaxtau.expressions.operations import evaluator
from jaxtau.memory import require_memory
from jaxtau.model.network import Network
from jaxtau.model.pairs import laws_of
from jaxtau.model.structure import Assignments
from jaxtau.status import Status

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# What one state takes: two copies of its counts, its jumps in the generator, and its place in the
# index.
_BYTES_A_SPECIES, _BYTES_A_REACTION, _BYTES_A_STATE = 16, 50, 200

_ROUGH = {"rtol": 1e-2, "atol": 0.1}  # The mean field that suggests a box need only be rough,
_ROUGH_STEPS = 500  # and cheap, since the box grows if it is wrong.
_FIRST_STEP = 1e-12
ZERO_RATE = -1e-12  # A law that vanishes may round to this.
# The chance of the values of a draw that are left out, as a share of the tolerance; and what that
# comes to in a path of 10^5 draws.
_TAIL, NEGLECTED = 1e-7, 1e-2


def evaluate_at(
    network: Network, nodes: list[Node], states: np.ndarray, named: Named, t: Number
) -> np.ndarray:
    """Some expressions at each of the (n, species) states: (expressions, n)."""
    columns = dict(zip(network.scope.counts, states.T.astype(np.float64), strict=True))
    evaluate = evaluator({**named, **columns}, np.float64(t))
    values = np.empty((len(nodes), len(states)))
    for row, node in zip(values, nodes, strict=True):
        row[:] = evaluate(node)
    return values


class StateSpace:
    """A growing list of states. A state keeps its index, so probabilities only need padding.

    A state is looked up by a random linear hash of its counts, to which a jump adds a constant.

    Attributes:
        low, high: the box. A jump through a face goes to that face's sink: index 2i below species
            i, and 2i + 1 above it. The sinks come before the states in a vector of probabilities.
        named: the parameters, which events may change.
        counted: whether each count is an incidence that is followed. Any other stays at zero.
        first: the initial counts, or counts near their mean.
    """

    def __init__(
        self,
        network: Network,
        named: Named,
        stop: Node | None,
        limit: int,
        incidence: Collection[str] = (),
        tolerance: float = 1e-8,
    ) -> None:
        self.network, self.named, self.stop, self.limit = network, dict(named), stop, limit
        structure = network.structure
        self.counted = np.array([name in incidence for name in structure.species])
        moved = self.counted | ~structure.incidence_rows
        self.tail = _TAIL * tolerance
        self.channels = OutcomeChannels(
            structure, structure.stoichiometry(structure.species) * moved, self.tail
        )
        self.laws = laws_of(network)
        self.sinks = 2 * len(network.scope.counts)
        self.states = np.zeros((0, len(network.scope.counts)), np.int64)
        self.first = np.array([named[name] for name in network.scope.counts], np.int64)
        self.low, self.high = self.first.copy(), self.first.copy()
        self._weights = np.random.default_rng(0).integers(0, 2**63, len(self.low)) * 2 + 1
        self._seen: set[int] = set()  # The hashes, and then those in order with their states.
        self._sorted = np.zeros(0, np.int64), np.zeros(0, np.int64)

    @functools.cached_property
    def drift(self) -> Drift:
        """That of the species. An incidence is not its running total, and has none."""
        return Drift.of(self.network.structure, ~self.network.structure.incidence_rows)

    @property
    def change(self) -> np.ndarray:
        """What each channel does to the counts."""
        return self.channels.change

    def after_draws(
        self,
        assignments: Assignments,
        states: np.ndarray,
        weights: np.ndarray,
        t: Number,
        where: str,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The law after some counts are set to drawn values."""
        species = self.network.structure.species
        *law, failed = assigned(assignments, species, states, weights, self.named, t, self.tail)
        if failed > self.tail / _TAIL * NEGLECTED:
            raise self._bad_draw(where, [node for _, node in assignments])
        return law[0], law[1]

    def beginning(self, t: Number) -> tuple[np.ndarray, np.ndarray]:
        """The states in which paths begin, and their probabilities."""
        start = self.network.structure.start
        states, weights = self.after_draws(start, self.first[None], np.ones(1), t, "the start")
        if len(states) > self.limit:
            self.low, self.high = states.min(0), states.max(0)
            raise self._too_many(len(states))
        return states, weights

    @staticmethod
    def _bad_draw(where: str, nodes: Sequence[Node]) -> SimulationError:
        return SimulationError(
            f"A draw in {where} can be negative or fractional, make a count negative, or have bad "
            f"arguments: {requirements(*nodes) or 'it calls no law'}. Keep it in range with "
            "floor(...), min(...) and max(...).",
            status=Status.BAD_DRAW,
        )

    def stopped(self, states: np.ndarray) -> np.ndarray:
        """Which states meet the stop condition."""
        if self.stop is None:
            return np.zeros(len(states), bool)
        return evaluate_at(self.network, [self.stop], states, self.named, 0)[0] != 0

    def rates(self, states: np.ndarray, t: Number) -> np.ndarray:
        """(channels, n), with zero where the path has stopped."""
        return self.channels.shared_out(self._propensities(states, t), states, self.named)

    def _propensities(self, states: np.ndarray, t: Number) -> np.ndarray:
        rates = evaluate_at(self.network, self.laws, states, self.named, t)
        rates[:, self.stopped(states)] = 0
        return rates

    def possible(self, states: np.ndarray) -> np.ndarray:
        """Which channels can fire from each state, at some time."""
        possible = self._propensities(states, 0) > 0
        for j, law in enumerate(self.network.structure.laws):
            if law.factor.timed:
                guard = law.guard(ONE)
                allowed = evaluate_at(self.network, [guard], states, self.named, 0)[0] > 0
                possible[j] = allowed & ~self.stopped(states)
        if self.network.structure.effects:
            return self.channels.shared_out(possible.astype(float), states, self.named) > 0
        return possible

    def find(self, states: np.ndarray) -> np.ndarray:
        """The index of each state, or -1."""
        keys, (known, order) = states @ self._weights, self._sorted
        if not len(known):
            return np.full(len(states), -1)
        place = np.searchsorted(known, keys).clip(None, len(known) - 1)
        found = np.where(known[place] == keys, order[place], -1)
        if not np.array_equal(self.states[found[found >= 0]], states[found >= 0]):
            raise SimulationError("Two states share a hash. List the species in another order.")
        return found

    def explore(self, sources: np.ndarray) -> None:
        """Add some states, and all that can be reached from them inside the box."""
        pieces, index = [self.states], self._seen

        def add(candidates: np.ndarray) -> np.ndarray:
            keys, first = np.unique(candidates @ self._weights, return_index=True)
            new = np.array([key not in index for key in keys.tolist()], bool)
            index.update(keys[new].tolist())
            pieces.append(candidates[first[new]])
            return pieces[-1]

        add(sources)
        frontier, own_bytes = sources, _BYTES_A_STATE + _BYTES_A_SPECIES * len(self.low)
        while len(frontier):
            if len(index) > self.limit:
                raise self._too_many(len(index))
            channels = len(self.change)
            size = 1.0 * len(index) * (own_bytes + _BYTES_A_REACTION * channels)
            size += 24.0 * frontier.size * channels
            require_memory(size, f"Listing {len(index):,} states", "Use summarize or estimate.")
            reaction, source = np.nonzero(self.possible(frontier))
            targets = frontier[source] + self.change[reaction]
            frontier = add(targets[np.all((self.low <= targets) & (targets <= self.high), axis=1)])
        self.states = np.concatenate(pieces)
        order = np.argsort(keys := self.states @ self._weights)
        self._sorted = keys[order], order

    def _too_many(self, found: int) -> TooLargeError:
        spans = zip(self.network.scope.counts, self.low, self.high, strict=True)
        ranges = ", ".join(f"{name} {low:,} to {high:,}" for name, low, high in spans if high > low)
        return TooLargeError(
            f"The master equation needs at least {found:,} states, and max_states is "
            f"{self.limit:,}. The counts span {ranges:.300}. Raise max_states, or use summarize or "
            f"estimate{', or leave out an incidence' * bool(self.counted.any())}."
        )

    def mean_field_range(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray, bool]:
        """The least and the greatest counts on a rough mean field, and whether it runs away."""
        from scipy import integrate

        def drift(t: float, x: np.ndarray) -> np.ndarray:
            moving = ~self.stopped(x.clip(0, 2**31)[None])
            return np.asarray(self.drift(self.named, x, t)) * moving

        # LSODA's own first step can be so long that it fails, which it prints in some versions.
        step = min(_FIRST_STEP * (1 + abs(start)), end - start) or None
        solver = integrate.LSODA(drift, start, self.first.astype(float), end, step, **_ROUGH)
        low, high = solver.y.copy(), solver.y.copy()
        with warnings.catch_warnings(action="ignore"):  # It is no harm if the solver gives up.
            for _ in range(_ROUGH_STEPS):
                if solver.status != "running" or solver.step() or not np.all(solver.y < 2**31):
                    break
                low, high = np.minimum(low, solver.y), np.maximum(high, solver.y)
        return low, high, not np.all(solver.y < 2**31)

    def bad_rate(self, channel: int, state: int, when: str, t: Number = 0.0) -> SimulationError:
        """The error for a propensity that is negative, infinite or NaN."""
        reaction = int(self.channels.owner[channel])
        rate = self._propensities(self.states[state : state + 1], t)[reaction, 0]
        for effect in self.network.structure.effects if 0 <= rate < np.inf else ():
            if effect.reaction == reaction:
                where = f"the {self.network.reactions[reaction].label} at {self.describe(state)}"
                return self._bad_draw(where, effect.expressions)
        return SimulationError(
            f"The propensity of the {self.network.reactions[reaction].label} is negative, infinite "
            f"or NaN at {self.describe(state)}, {when}. Correct its law, or wrap it in "
            "max(..., 0).",
            status=Status.NEGATIVE_PROPENSITY if rate < 0 else Status.NAN_PROPENSITY,
        )

    def describe(self, state: int) -> str:
        """How messages give a state."""
        return (
            f"{dict(zip(self.network.species, self.states[state].tolist(), strict=False))!s:.200}"
        )

    def widen(self, faces: np.ndarray) -> None:
        """Move some faces of the box outward."""
        fixed = np.abs(self.change[: len(self.laws)]).max(0, initial=1)
        margin = (self.high - self.low) // 3 + 4 * fixed + self.channels.reach // 8
        self.low = np.maximum(self.low - margin * faces[::2], 0)
        self.high = self.high + margin * faces[1::2]

    def targets(self) -> np.ndarray:
        """Where each channel leads from each state, in a vector with sinks: (channels, states).

        A channel that cannot fire leads nowhere: to the state itself.
        """
        n, each = len(self.states), self.possible(self.states)
        targets = np.tile(np.arange(n, dtype=np.int32) + self.sinks, (len(each), 1))
        for j, possible in enumerate(each):
            after = self.states[possible] + self.change[j]
            outside = np.stack([after < self.low, after > self.high], -1).reshape(-1, self.sinks)
            found = self.find(after)
            targets[j, possible] = np.where(found < 0, outside.argmax(1), found + self.sinks)
        return targets

    def generator(self, targets: np.ndarray, rates: np.ndarray) -> "csr_array":
        """The sparse matrix Q of dp/dt = Q p."""
        from scipy import sparse

        own = np.arange(len(self.states), dtype=np.int32) + self.sinks
        fires = (rates > 0) & (targets != own)
        sources = np.broadcast_to(own, targets.shape)[fires]
        values = np.concatenate([rates[fires], -np.where(fires, rates, 0).sum(0)])
        places = np.concatenate([targets[fires], own]), np.concatenate([sources, own])
        return sparse.csr_array((values, places), shape=(self.sinks + len(own),) * 2)
