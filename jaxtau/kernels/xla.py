"""Operations that are shaped for a backend. `rows.py` has what only accelerators need.

Two things make a naive loop slow on a CPU. XLA runs each fused operation as a separate task, which
costs more than the arithmetic on a hundred lanes; `fuse` compiles a whole loop into one native
function. And it recomputes a shared value for each consumer; `stage` computes it once. Both set
XLA frontend attributes, which are meant to change no result; `jaxtau check` tests that they do not.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxtau.arrays import AnyArray
from jaxtau.compiled import jit_for_each_model
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.kernels.rows import ELEMENTWISE, MOST_ROWS
from jaxtau.staging import FAN as FAN
from jaxtau.staging import Target as Target
from jaxtau.staging import is_fused as is_fused
from jaxtau.staging import is_unrolled as is_unrolled
from jaxtau.staging import marked
from jaxtau.staging import over_points as over_points
from jaxtau.staging import reduce_groups as reduce_groups
from jaxtau.staging import stage as stage
from jaxtau.staging import targeting as targeting

T = TypeVar("T")

_WORD = 64  # Bits.
_UNROLLED_ROWS = 64  # Past this, a table of indices compiles faster than an operation for each.


# Primitives that XLA can place in one native function. Sorts, scatters, matrix products and
# library calls need its runtime, and abort the compilation.
FUSABLE = ELEMENTWISE | frozenset(
    """broadcast_in_dim concatenate custom_jvp_call dynamic_slice gather iota jit pjit reshape slice
    squeeze stack transpose unstack""".split()  # noqa: SIM905
)


def can_fuse(*nodes: Node) -> bool:
    """Whether the users' functions in some expressions hold only operations that `fuse` takes."""
    calls = (part.value for node in nodes for part in ex.walk(node) if part.op == "call")
    return all(call.primitives <= FUSABLE for call in calls)


def compiler_options(
    platform: str, lanes: int | None = None, hasty: bool = False
) -> dict[str, Any] | None:
    """Options for the outermost `jit` of a kernel, on so many lanes if that is known.

    `hasty` ones compile in about two thirds of the time. They slow exact steps, and not leaps.
    """
    if platform != "cpu":  # Tuning is for matrix products, and compiles every kernel twice.
        return {"xla_gpu_autotune_level": 0} if platform == "gpu" else None
    # Above level 1, LLVM unrolls loops of this length into scalar code before it can vectorise.
    level = {"xla_backend_optimization_level": 1} if hasty or lanes in (16, 32) else {}
    if hasty and jax.__version_info__ < (0, 11):  # Later releases have only the new emitters.
        level["xla_cpu_use_fusion_emitters"] = False
    return level | {
        "xla_cpu_prefer_vector_width": 512,  # Off by default, even on a processor that has them.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # We run a thread on each core.
    }


@functools.cache
def jit_hastily(function: Callable[..., T], platform: str, static: int) -> Callable[..., T]:
    """`jit` for an outermost call that is brief, of which the first few arguments are `static`."""
    options = compiler_options(platform, hasty=True)
    return jit_for_each_model(function, range(static), compiler_options=options)


def is_accelerator(platform: str) -> bool:
    """Whether a platform is a GPU or the like. Tests replace this, to run that code on a CPU."""
    return platform != "cpu"


def choose_target(platform: str, fusable: bool, outermost: bool = True) -> Target:
    """The layout for a platform. `outermost` says that `compiler_options` will apply."""
    if is_accelerator(platform):
        return Target.UNROLLED
    # Without those options, XLA before JAX 0.12 fails to link a fused kernel with large arrays.
    fusable &= outermost or jax.__version_info__ >= (0, 12)
    return Target.FUSED if fusable and os.environ.get("JAXTAU_FUSE") != "0" else Target.STAGED


def stage_mask(function: Callable[..., Array], *args: PyTree) -> Array:
    """`stage` for a condition, stored as wide as the floats it selects, which spares unpacking."""
    return stage(lambda: function(*args).astype(jnp.int64)) != 0


def fuse(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)`, loops and branches included, as one single-threaded native function.

    The function must get every traced value through `args`.
    """
    if not is_fused():
        return function(*args)
    leaves, tree = jax.tree.flatten(args)

    # JAX 0.10's XLA aborts if a native function has an input that it does not use. So the barrier
    # keeps constants from being folded in, empty arrays are made anew inside, and the other inputs
    # feed a test that is always false but cannot be optimised out.
    def using_every_input(*filled: Array) -> T:
        probe = sum(x[(0,) * x.ndim].astype(jnp.float32) for x in filled)
        last = jnp.where(probe > probe + 1, jnp.zeros_like(filled[-1]), filled[-1])
        given = iter([*filled[:-1], last])
        inputs = [next(given) if jnp.size(x) else jnp.zeros(x.shape, x.dtype) for x in leaves]
        return function(*jax.tree.unflatten(tree, inputs))

    filled = lax.optimization_barrier([jnp.asarray(x) for x in leaves if jnp.size(x)])
    return marked(jax.jit(using_every_input)(*filled), xla_cpu_small_call="true")


def reduce_rows(combine: Callable[[Array, Array], Array], rows: Array, identity: float) -> Array:
    """Reduce over the first axis in a fixed order, as elementwise operations that vectorise."""
    if not len(rows):
        return jnp.full(rows.shape[1:], identity, rows.dtype)
    while len(rows) > 2 * FAN:
        rows = stage(reduce_groups, combine, rows, identity)
    return functools.reduce(combine, [rows[i] for i in range(len(rows))])


def total(rows: Array) -> Array:
    """The sum over the first axis."""
    return reduce_rows(jnp.add, rows, 0)


def smallest(rows: Array) -> Array:
    """The minimum over the first axis; NaN if any row is."""
    return reduce_rows(jnp.minimum, rows, jnp.inf)


def largest(rows: Array) -> Array:
    """The maximum over the first axis; NaN if any row is."""
    return reduce_rows(jnp.maximum, rows, -jnp.inf)


def some(rows: Array) -> Array:
    """Whether any is true, over the first axis."""
    return reduce_rows(jnp.logical_or, rows, False)


def first_true(rows: Array) -> Array:
    """The index of the first true row in each lane, or the number of rows."""
    index = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
    return reduce_rows(jnp.minimum, jnp.where(rows, index, len(rows)), len(rows))


def take(table: AnyArray, index: AnyArray) -> Array:
    """`table[index]`, for indices known to be in range."""
    fixed = isinstance(index, np.ndarray) and index.ndim == 1 and 0 < len(index) <= MOST_ROWS
    if is_unrolled() and fixed and table.ndim > 1 and len(table) <= MOST_ROWS:
        return select_rows(jnp.asarray(table), np.asarray(index))
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(rows: Array, index: Array) -> Array:
    """`rows[index[lane], lane]`; zero where the index is past the last row."""
    if len(rows) <= (MOST_ROWS if is_unrolled() and index.ndim == 1 else FAN):
        return total(jnp.where(jnp.arange(len(rows))[:, None] == index, rows, 0))
    lanes = rows.shape[1]
    flat = jnp.minimum(index, len(rows) - 1) * lanes + jnp.arange(lanes, dtype=index.dtype)
    return jnp.where(index < len(rows), take(rows.reshape(-1), flat), 0)


def row(table: Array, index: Array) -> Array:
    """One row, by a traced index that is not negative."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def set_row(table: Array, index: Array, value: Array) -> Array:
    """Replace one row, in place if the table is carried by a loop."""
    return lax.dynamic_update_index_in_dim(table, value, index, 0, allow_negative_indices=False)


def put_rows(table: Array, index: Array, rows: Array, mask: Array) -> Array:
    """`table.at[index].set(rows)` where `mask` holds. The table's last row is spare."""
    if not table.size:
        return table
    if is_unrolled():  # Threads that wrote to one row would have to take turns.
        index = jnp.where(mask, index, len(table) + jnp.arange(len(index), dtype=index.dtype))
        at = table.at[index]
        return at.set(rows, mode="drop", unique_indices=True, wrap_negative_indices=False)
    if is_fused() and 1 < len(index) <= _WORD:
        return _put_marked(table, index, rows, mask)
    index = jnp.where(mask, index, len(table) - 1)
    if not is_fused():
        return table.at[index].set(rows, mode="promise_in_bounds")
    return lax.fori_loop(0, len(index), lambda i, t: set_row(t, row(index, i), row(rows, i)), table)


def _put_marked(table: Array, index: Array, rows: Array, mask: Array) -> Array:
    """A loop over the set bits of one word, since most lanes have nothing to write."""

    def put(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        bits, table = carry
        lowest = lax.population_count(~bits & (bits - 1))
        return bits & (bits - 1), set_row(table, row(index, lowest), row(rows, lowest))

    bits = stage(lambda: jnp.where(mask, 1 << np.arange(len(index), dtype=np.uint64), 0))
    return lax.while_loop(lambda carry: carry[0] != 0, put, (lax.reduce_or(bits, (0,)), table))[1]


def add_rows(table: Array, index: AnyArray, rows: Array, maximum: bool = False) -> Array:
    """`table.at[index].add(rows)`, or `.max(rows)`."""
    if not len(index):
        return table
    if not is_fused():
        at = table.at[index]
        return (at.max if maximum else at.add)(rows, mode="promise_in_bounds")
    combine = jnp.maximum if maximum else jnp.add

    def add(i: Array, table: Array) -> Array:
        at = row(jnp.asarray(index), i)
        return set_row(table, at, stage(lambda: combine(row(table, at), row(rows, i))))

    return lax.fori_loop(0, len(index), add, table)


def select_rows(table: Array, index: np.ndarray) -> Array:
    """`table[index]`, for fixed indices. A few rows are sliced, which XLA sees through."""
    if 0 < len(index) <= _UNROLLED_ROWS:
        return jnp.concatenate([table[i][None] for i in index.tolist()])
    return take(table, index)


def sum_rows(rows: Array, index: np.ndarray) -> Array:
    """The sums of the rows that share a fixed index. Every index up to the largest occurs."""
    size = index.max() + 1
    if len(index) > _UNROLLED_ROWS:
        return add_rows(jnp.zeros((size, rows.shape[1])), index, stage(lambda: rows + 0.0))
    groups = ([rows[i] for i in np.flatnonzero(index == k).tolist()] for k in range(size))
    return jnp.concatenate([functools.reduce(jnp.add, group)[None] for group in groups])


def rank(mask: Array) -> Array:
    """How many earlier entries are true."""
    ones = mask.astype(jnp.int32)
    if not is_fused():
        return jnp.cumsum(ones, dtype=jnp.int32) - ones
    return lax.scan(lambda seen, one: (seen + one, seen), jnp.int32(0), ones)[1]


def where(mask: Array, chosen: T, other: T) -> T:
    """Choose between two pytrees lane by lane."""
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(mask, a, b), chosen, other)


def if_any(mask: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)`, skipped when no lane needs it. The update must mask the other lanes."""
    return lax.cond(
        over_points(lax.pmax, jnp.any(mask)), update, lambda unchanged: unchanged, value
    )


def seldom(mask: Array, update: Callable[[T], T], value: T) -> T:
    """`if_any` for a short update. An accelerator always makes it, since asking takes longer."""
    return update(value) if is_unrolled() else if_any(mask, update, value)
