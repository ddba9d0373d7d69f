"""The states that a network can reach inside a box, and the jumps among them."""

from typing import TYPE_CHECKING

import numpy as np

from jaxtau.arrays import Named, Number
from jaxtau.errors import SimulationError, TooLargeError
from jaxtau.expressions.nodes import ONE, Node
from jaxtau.expressions.operations import evaluator
from jaxtau.memory import require_memory
from jaxtau.model.network import Network
from jaxtau.model.pairs import laws_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# What one state takes: two copies of its counts, its jumps in the generator, and its place in the
# index.
_BYTES_A_SPECIES, _BYTES_A_REACTION, _BYTES_A_STATE = 16, 50, 200


def evaluate_at(
    network: Network, nodes: list[Node], states: np.ndarray, named: Named, t: Number
) -> np.ndarray:
    """Some expressions at each of the (n, species) states: (expressions, n)."""
    columns = dict(zip(network.species, states.T.astype(np.float64), strict=True))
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
    """

    def __init__(self, network: Network, named: Named, stop: Node | None, limit: int) -> None:
        self.network, self.named, self.stop, self.limit = network, dict(named), stop, limit
        self.change = network.stoichiometry
        self.laws = laws_of(network)
        self.sinks = 2 * len(network.species)
        self.states = np.zeros((0, len(network.species)), np.int64)
        self.low = np.array([named[name] for name in network.species], np.int64)
        self.high = self.low.copy()
        self._weights = np.random.default_rng(0).integers(0, 2**63, len(self.low)) * 2 + 1
        self._index: dict[int, int] = {}

    def stopped(self, states: np.ndarray) -> np.ndarray:
        """Which states meet the stop condition."""
        if self.stop is None:
            return np.zeros(len(states), bool)
        return evaluate_at(self.network, [self.stop], states, self.named, 0)[0] != 0

    def rates(self, states: np.ndarray, t: Number) -> np.ndarray:
        """(reactions, n), with zero where the path has stopped."""
        rates = evaluate_at(self.network, self.laws, states, self.named, t)
        rates[:, self.stopped(states)] = 0
        return rates

    def possible(self, states: np.ndarray) -> np.ndarray:
        """Which reactions can fire from each state, at some time."""
        possible = self.rates(states, 0) > 0
        for j, law in enumerate(self.network.structure.laws):
            if law.factor.timed:
                guard = law.guard(ONE)
                allowed = evaluate_at(self.network, [guard], states, self.named, 0)[0] > 0
                possible[j] = allowed & ~self.stopped(states)
        return possible

    def find(self, states: np.ndarray) -> np.ndarray:
        """The index of each state, or -1."""
        get = self._index.get
        found = np.array([get(key, -1) for key in (states @ self._weights).tolist()], np.int64)
        if not np.array_equal(self.states[found[found >= 0]], states[found >= 0]):
            raise SimulationError("Two states share a hash. List the species in another order.")
        return found

    def explore(self, sources: np.ndarray) -> None:
        """Add some states, and all that can be reached from them inside the box."""
        pieces, index = [self.states], self._index

        def add(candidates: np.ndarray) -> np.ndarray:
            keys, first = np.unique(candidates @ self._weights, return_index=True)
            new = np.array([key not in index for key in keys.tolist()], bool)
            index.update(
                zip(keys[new].tolist(), range(len(index), len(index) + new.sum()), strict=True)
            )
            pieces.append(candidates[first[new]])
            return pieces[-1]

        add(sources)
        frontier, row_bytes = sources, _BYTES_A_STATE
        row_bytes += _BYTES_A_SPECIES * len(self.low) + _BYTES_A_REACTION * len(self.laws)
        while len(frontier):
            if len(index) > self.limit:
                raise self._too_many(len(index))
            size = len(index) * row_bytes + 24.0 * frontier.size * len(self.laws)
            require_memory(size, f"Listing {len(index):,} states", "Use summarize or estimate.")
            reaction, source = np.nonzero(self.possible(frontier))
            targets = frontier[source] + self.change[reaction]
            frontier = add(targets[np.all((self.low <= targets) & (targets <= self.high), axis=1)])
        self.states = np.concatenate(pieces)

    def _too_many(self, found: int) -> TooLargeError:
        spans = zip(self.network.species, self.low, self.high, strict=True)
        ranges = ", ".join(f"{name} {low:,} to {high:,}" for name, low, high in spans if high > low)
        return TooLargeError(
            f"The master equation needs at least {found:,} states, and max_states is "
            f"{self.limit:,}. The counts span {ranges:.300}. Raise max_states, or use summarize or "
            "estimate."
        )

    def widen(self, faces: np.ndarray) -> None:
        """Move some faces of the box outward."""
        margin = (self.high - self.low) // 3 + 4 * np.abs(self.change).max(0, initial=1)
        self.low = np.maximum(self.low - margin * faces[::2], 0)
        self.high = self.high + margin * faces[1::2]

    def targets(self) -> np.ndarray:
        """Where each reaction leads from each state, in a vector with sinks: (reactions, states).

        A reaction that cannot fire leads nowhere: to the state itself.
        """
        n = len(self.states)
        targets = np.tile(np.arange(n, dtype=np.int32) + self.sinks, (len(self.laws), 1))
        for j, possible in enumerate(self.possible(self.states)):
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
