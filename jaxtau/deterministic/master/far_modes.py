"""Looking outside a box of states for where a stationary law may have another mode.

Little probability at a box's edge does not show that there is little beyond it: the edge may lie in
a valley. Paths that stay beyond a valley for long enough to matter are held there by their drift.
So the rate equations are followed from many far states, to see where they come to rest.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxtau.arrays import AnyArray, Named, static
from jaxtau.deterministic.timeline import is_affine
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.moments import typical
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.model.structure import Structure

_DOUBLINGS = 22  # The farthest probe is so many from one count: past any box that could be solved.
ESCAPED = 2.0**26  # A count that passes this has run away.
_MIXTURES, _MOST_PROBES = 64, 256
_STEPS, _LAST_STEPS = 100, 20  # From a probe; and then to see whether it has come to rest.
_SHARE, _COUNTS = 0.3, 0.5  # A step may change an amount by this share of it, and so many more.
_FASTER = 2.3  # The most by which one step is longer than the last.
_LONGEST = 1e11  # In units of the fastest rate. Rounding would then move conserved sums.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Drift:
    """The mean rate of change of the counts, at any real amounts.

    Attributes:
        change: what each term adds to each count. A drawn coefficient is a term of its own.
        rates: that of each term. It falls to zero by a ramp as a reactant runs out.
        linear: whether there is no feedback, and so just one place of rest.
    """

    change: Float[AnyArray, "terms species"]
    rates: tuple[Node, ...] = static()
    species: tuple[str, ...] = static()
    linear: bool = static()

    @classmethod
    def of(cls, structure: Structure, moved: Bool[np.ndarray, " species"]) -> "Drift":
        """That of some of a network's counts. The others stay as they are."""
        species, change = structure.species, list(structure.stoichiometry(structure.species))
        terms = [(law, ex.ONE) for law in structure.laws]
        for effect in structure.effects:
            for name, sign, size in effect.now:
                terms.append((structure.laws[effect.reaction], typical(size)))
                change.append(sign * (np.array(species) == name))

        def ramp(name: str, needed: int) -> Node:
            spare = ex.add(ex.name(name), ex.number(1 - needed))
            return Node("min", Node("max", spare, ex.ZERO), ex.ONE)

        rates = tuple(
            ex.multiply(law.product, size, *(ramp(*own) for own in law.needs))
            for law, size in terms
        )
        linear = all(is_affine(ex.multiply(law.polynomial, size), species) for law, size in terms)
        return cls(np.reshape(change, (-1, len(species))) * moved * 1.0, rates, species, linear)

    def terms(self, named: Named, x: Float[AnyArray, "... species"], t: float = 0.0) -> AnyArray:
        """The rate of each term, along the last axis."""
        amounts = {name: x[..., i] for i, name in enumerate(self.species)}
        evaluate = evaluator({**named, **amounts}, np.float64(t))
        rates = [evaluate(rate) + 0 * x[..., 0] for rate in self.rates]
        return evaluate.xp.stack(rates, -1) if rates else x[..., :0]

    def __call__(self, named: Named, x: Float[AnyArray, "... species"], t: float = 0.0) -> AnyArray:
        rates = self.terms(named, x.clip(0, 2**31), t)
        xp = rates.__array_namespace__()
        return xp.where((rates > 0) & (rates < np.inf), rates, 0) @ self.change


def _possible(drift: Drift, named: Named, first: np.ndarray) -> np.ndarray:
    """Whether each term has a rate at some amounts of the species that are there or can be made."""
    amounts = 2 ** np.random.default_rng(0).uniform(0, _DOUBLINGS, (_MOST_PROBES, len(first)))
    amounts[::2] **= np.linspace(0, 1, _MOST_PROBES // 2)[:, None]  # Some have every count low.
    possible = np.zeros(len(drift.rates), bool)
    while True:
        present = (first > 0) | (drift.change[possible] > 0).any(0)
        x = np.vstack([first, amounts.round() * present])
        if not (new := (drift.terms(named, x) > 0).any(0) & ~possible).any():
            return possible
        possible |= new


def probes(drift: Drift, named: Named, first: np.ndarray) -> Float[np.ndarray, "probes species"]:
    """Amounts to which firings could lead from `first`, at every scale up to millions.

    They lie on the way to the least and the greatest of each count, and on mixtures of those ways.
    """
    from scipy.optimize import linprog  # SciPy is slow to import.

    change, n = drift.change[_possible(drift, named, first)].T, len(first)
    limits = np.concatenate([first, np.full(n, 2.0**_DOUBLINGS)])
    ways = [np.zeros(n)]
    for gain in (sign * row for row in change if row.any() for sign in (1, -1)):
        best = linprog(1e-6 - gain, np.vstack([-change, change]), limits)  # By the fewest firings.
        ways += [change @ best.x] if best.success else []
    ends, random = np.unique(np.round(ways, 6), axis=0), np.random.default_rng(0)
    lengths, each = np.abs(ends).max(1).clip(1), np.eye(len(ends))
    alone = (2.0 ** np.arange(_DOUBLINGS + 1)[:, None, None] * each).reshape(-1, len(ends))
    mixed = 2 ** random.uniform(-2, _DOUBLINGS, (_MIXTURES, len(ends)))
    shares = (np.vstack([alone, mixed]) / lengths).clip(max=1)
    found = np.unique(first + shares / shares.sum(1, keepdims=True).clip(1) @ ends, axis=0)
    return random.permutation(found)[:_MOST_PROBES].clip(0)


class _Descent(NamedTuple):
    """Each probe's amounts, the length of its next step, and how far each amount has travelled."""

    x: Float[AnyArray, "probes species"]
    step: Float[AnyArray, " probes"]
    travelled: Float[AnyArray, "probes species"]


@np.errstate(all="ignore")
def resting_places(drift: Drift, named: Named, x: Float[AnyArray, "probes species"]) -> AnyArray:
    """Where the drift leads from some amounts, in NumPy or in JAX.

    A row has passed `ESCAPED` if it runs away, and is NaN if it is still on its way or a law is bad
    there. The steps are linearly implicit, and as long as changes no amount by much.
    """
    xp, identity = drift(named, x).__array_namespace__(), np.eye(x.shape[1])

    def onward(_: object, now: _Descent) -> _Descent:
        x, nudge = now.x, 0.01 * xp.abs(now.x) + _COUNTS / 2
        nudges, width = nudge[:, None] * identity, nudge + xp.minimum(nudge, x.clip(0))
        centre = x.clip(0)[:, None]
        rates = drift(named, xp.concatenate([centre, centre + nudges, centre - nudges], axis=1))
        above, below = xp.split(rates[:, 1:], 2, axis=1)
        slopes, room = ((above - below) / width[..., None]).mT, _SHARE * xp.abs(x) + _COUNTS
        fastest = xp.maximum(xp.abs(slopes).max((1, 2)), xp.abs(rates[:, 0] / room).max(1)) + 1e-100
        step = xp.where(now.step > 0, xp.minimum(now.step, _LONGEST / fastest), 0.1 / fastest)
        matrix = identity / step[:, None, None] - slopes
        move = xp.linalg.solve(matrix, rates[:, 0, :, None])[..., 0]
        # A step that is longer than an instability takes to grow would go against the drift.
        excess = xp.nan_to_num(xp.abs(move / room).max(1), nan=np.inf)
        excess = xp.where(xp.linalg.slogdet(matrix)[0] > 0, excess, xp.maximum(excess, _FASTER))
        move = xp.where(((excess <= 1) & (x.max(1) < ESCAPED))[:, None], move, 0)
        return _Descent(
            x + move, step * (0.8 / excess).clip(0.1, _FASTER), now.travelled + xp.abs(move)
        )

    def after(steps: int, now: _Descent) -> _Descent:
        if xp is not np:
            return lax.fori_loop(0, steps, onward, now)
        for _ in range(steps):
            now = onward(None, now)
        return now

    before = after(_STEPS, _Descent(x, 0 * x[:, 0], 0 * x))
    x, _, travelled = after(_LAST_STEPS, before._replace(travelled=0 * x))
    # One that zigzags, as across a law's threshold, has also come to rest.
    still = (xp.abs(x - before.x) <= travelled / 2 + 1e-4 * (xp.abs(x) + 1)).all(1)
    sound = (drift.terms(named, x.clip(0)) >= -1e-6).all(1)
    return xp.where((still & sound)[:, None], x.clip(0), np.nan)
