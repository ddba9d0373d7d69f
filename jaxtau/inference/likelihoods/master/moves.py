"""The outcomes of draws, listed by NumPy with no regard to their chances, which JAX then gives."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxtau.arrays import AnyArray, Named, Number, is_count, static
from jaxtau.deterministic.master.outcomes import distinct_rows, laid_out
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import draws_in, fact, law_of
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import Evaluator
from jaxtau.inference.data.noise import BinomialNoise, NegativeBinomialNoise, PoissonNoise
from jaxtau.memory import require_memory

_ROW_BYTES = 200  # Of an outcome, while it is listed and sorted.
_NEGLIGIBLE = 1e-12  # The chance of a bad outcome that is let pass.


def _log_mass(law: str, k: Array, first: Array, second: Array | float = 1.0) -> Array:
    arguments: tuple[Any, ...] = first, second
    if law in ("binomial", "poisson"):
        return (BinomialNoise if law == "binomial" else PoissonNoise).log_density(k, *arguments)
    return NegativeBinomialNoise.log_density(
        k, first, jnp.where(first > 0, second, 1.0), jnp.ones(())
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cases:
    """Each set of values that some draws can take, for each set of the counts that they read.

    Attributes:
        bad: whether a case must not happen: it gives no count, or it ends a list that is cut short.
    """

    counts: Mapping[str, Float[AnyArray, " cases"]]
    values: Float[AnyArray, "draws cases"]
    bad: Bool[AnyArray, " cases"]
    draws: tuple[Node, ...] = static()

    def chances(self, named: Named, t: Number) -> Float[Array, " cases"]:
        """That of each case. It is NaN if a law has bad arguments, or a bad case is possible."""
        drawn, named = dict(zip(self.draws, self.values, strict=True)), {**named, **self.counts}

        def leaf(node: Node) -> Number:
            return (
                drawn[node] if node.op == "draw" else t if node.op == "time" else named[node.value]
            )

        evaluate, logs = Evaluator(jnp, leaf, True), jnp.zeros(len(self.bad))
        for each, k in drawn.items():
            own = _log_mass(each.value[0], k, *map(evaluate, each.args))  # type: ignore[arg-type]
            logs += jnp.where(evaluate.truth(fact(each, law_of(each).valid)), own, jnp.nan)
        chances = jnp.where(logs == -jnp.inf, 0, jnp.exp(logs))
        return jnp.where(self.bad & (chances > _NEGLIGIBLE), jnp.nan, chances)


@dataclasses.dataclass(frozen=True)
class Listed:
    """What some expressions can come to in some states: a row for each state and case.

    Attributes:
        last: whether a case has the greatest value that was listed for a draw with no limit.
    """

    source: np.ndarray
    case: np.ndarray
    results: Float[np.ndarray, "cases expressions"]
    last: np.ndarray
    cases: Cases


def listed(
    nodes: Sequence[Node], species: Sequence[str], states: np.ndarray, named: Named, most: int
) -> Listed:
    """With every value up to `most` for each draw."""
    names = set(ex.names_in(*nodes))
    read = [i for i, name in enumerate(species) if name in names]
    distinct, which = distinct_rows(states[:, read]) if read else (states[:1, :0], states[:, 0] * 0)
    owner, drawn = np.arange(len(distinct)), dict[Node, np.ndarray]()
    last = np.zeros(len(owner), bool)

    def counts() -> dict[str, np.ndarray]:
        return {species[i]: distinct[owner, k].astype(float) for k, i in enumerate(read)}

    def evaluated(node: Node) -> np.ndarray:
        known = {**named, **counts()}
        evaluate = Evaluator(
            np, lambda leaf: drawn[leaf] if leaf.drawn else known[leaf.value], True
        )
        return np.broadcast_to(evaluate(node), owner.shape)

    for each in draws_in(*nodes):
        limited = each.value[0] == "binomial"
        tops = (
            np.nan_to_num(evaluated(each.args[0])).clip(0, 2**31).round()
            if limited
            else most + 0 * owner
        )
        _require_room((tops + 1.0).sum())
        row, value = laid_out(tops.astype(np.int64) + 1)
        drawn = {d: v[row] for d, v in drawn.items()} | {each: value.astype(float)}
        owner, last = owner[row], last[row] | ((value == most) & (not limited))
    results = np.array(list(map(evaluated, nodes))).reshape(len(nodes), len(owner)).T
    with np.errstate(invalid="ignore"):
        bad = ~is_count(results).all(1)
    widths = np.bincount(owner, minlength=len(distinct))
    _require_room(1.0 * widths[which].sum())
    source, offset = laid_out(widths[which])
    values = np.array(list(drawn.values())).reshape(len(drawn), len(owner))
    results = np.where(bad[:, None], 0, results).clip(max=2**31).round().astype(np.int64)
    case = (widths.cumsum() - widths)[which[source]] + offset
    return Listed(source, case, results, last, Cases(counts(), values, bad, tuple(drawn)))


def _require_room(rows: float) -> None:
    require_memory(_ROW_BYTES * rows, f"Listing {rows:,.0f} outcomes", "Use ParticleFilter().")
