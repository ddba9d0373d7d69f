"""Joining M forward and M reverse paths into all their M² possible bridges, in O(M log M).

References:
    Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
        applications to epidemic models", PhD thesis, KAUST.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxtau.arrays import AnyArray
from jaxtau.inference.frem.halves import Ends

TILE = 128  # Paths come in tiles that share an interval and its parameters.
_KERNEL_PATHS = 4096  # Each way, for near misses. More would make the search for them dear.
_KERNEL_PAIRS = 256  # Near misses to take in: enough for an error of about a tenth.
_FEWEST_ENDS = 8  # No more than this show nothing of their spread.
_LATTICE = 1 / 12  # The variance of rounding to whole numbers, which keeps the covariance regular.
_BEYOND = 1.1  # The kernel vanishes at its edge, so it reaches this far past the last pair wanted.


class Sums(NamedTuple):
    """Sums over bridges, each weighted by ψ / exp(`shift`), with one row a tile or a group.

    Attributes:
        squares: the sum, over the paths of both kinds, of the squared weight of a path's bridges.
        scores: the sum of S Sᵀ, for the score S of a whole bridge.
    """

    weight: Float[AnyArray, " rows"]
    squares: Float[AnyArray, " rows"]
    statistics: Float[AnyArray, "rows statistics"]
    scores: Float[AnyArray, "rows parameters parameters"]
    shift: Float[AnyArray, " rows"]


def _sums(
    xp: ModuleType,
    ends: Sequence[Ends],
    weights: Sequence[AnyArray],
    scores: Sequence[AnyArray],
    partners: AnyArray,
    shift: Float[AnyArray, " rows"],
) -> Sums:
    """From arrays that are (rows, paths, ...), for the forward paths and the reverse ones.

    `partners` is, for each forward path, the weighted sum of the scores of those that it meets.
    """
    sides = list(zip(ends, weights, scores, strict=True))
    squares: Any = sum((w * w).sum(1) for w in weights)
    statistics: Any = sum(
        xp.where(w[..., None] > 0, w[..., None] * end.statistics, 0).sum(1) for end, w, _ in sides
    )
    products = sum((w[..., None] * s).swapaxes(1, 2) @ s for _, w, s in sides)
    across = scores[0].swapaxes(1, 2) @ partners
    return Sums(
        weights[0].sum(1), squares, statistics, products + across + across.swapaxes(1, 2), shift
    )


def _scores(xp: ModuleType, end: Ends, spread: AnyArray) -> AnyArray:
    rows = spread.shape[-2]
    net = end.statistics[..., :rows] - end.statistics[..., rows : 2 * rows]
    return xp.where(end.log_weight[..., None] > -np.inf, net, 0) @ spread


def join_exactly(
    forward: Ends, reverse: Ends, group: Int[Array, " tiles"], spread: AnyArray
) -> Sums:
    """The Kronecker kernel: paths of one group meet if they end in one state. Needs 64-bit mode.

    The arrays are (tiles, TILE, ...). `group` is −1 for an unused tile, and `spread` takes each
    tile's terms to the score. States are sorted by a random linear hash of 64 bits.
    """
    tiles, used = len(group), (group >= 0)[:, None]
    mixers = np.random.default_rng(0).integers(0, 2**62, forward.counts.shape[-1] + 1) * 2 + 1
    counts = jnp.stack([forward.counts, reverse.counts]).astype(jnp.int64)
    keys = ((counts * mixers[1:]).sum(-1) + group[:, None] * mixers[0]).ravel()
    ordered, place = lax.sort(
        (keys, jnp.arange(len(keys), dtype=jnp.int32)), num_keys=1, is_stable=False
    )
    runs = jnp.cumsum(jnp.diff(ordered, prepend=ordered[0]) != 0, dtype=jnp.int32)
    ahead, behind = jnp.zeros_like(runs).at[place].set(runs, unique_indices=True).reshape(2, -1)

    shift = jax.ops.segment_max(reverse.log_weight.max(1), group, tiles)[group].clip(-1e6)
    alive = jnp.where(used, jnp.exp(forward.log_weight), 0)
    psi = jnp.where(used, jnp.exp(reverse.log_weight - shift[:, None]), 0)
    scores = [
        jnp.where(used[..., None], _scores(jnp, end, spread), 0) for end in (forward, reverse)
    ]
    offered = jnp.concatenate([psi[..., None], psi[..., None] * scores[1]], axis=-1)
    met = jax.ops.segment_sum(offered.reshape(len(behind), -1), behind, len(keys))[ahead]
    met = alive[..., None] * met.reshape(tiles, TILE, -1)
    visits = jax.ops.segment_sum(alive.ravel(), ahead, len(keys))[behind].reshape(tiles, TILE)
    return _sums(jnp, (forward, reverse), (met[..., 0], psi * visits), scores, met[..., 1:], shift)


def lattice_basis(stoichiometry: np.ndarray) -> np.ndarray:
    """Rows whose whole multiples add up to exactly the changes that the reactions can."""
    rows, basis = stoichiometry.astype(np.int64), []
    for column in range(rows.shape[1]):
        while len(live := np.flatnonzero(rows[:, column])) > 1:  # Euclid's algorithm.
            pivot = live[np.abs(rows[live, column]).argmin()]
            others = live[live != pivot]
            rows[others] -= np.outer(rows[others, column] // rows[pivot, column], rows[pivot])
        basis += list(rows[live])
        rows = np.delete(rows, live, axis=0)
    return np.array(basis).reshape(-1, rows.shape[1])


def join_nearly(
    forward: Ends, reverse: Ends, spread: AnyArray, basis: np.ndarray
) -> tuple[Sums, int]:
    """The Epanechnikov kernel, for one group in which too few paths meet, and the paths it used.

    In the coordinates of the reactions' lattice, conserved sums drop out. There the ends are
    whitened, and the kernel is just wide enough to hold some hundreds of pairs.
    """
    from scipy import sparse, spatial  # SciPy is slow to import.

    ends = [Ends(*(part[:_KERNEL_PATHS] for part in end)) for end in (forward, reverse)]
    paths, d = len(ends[0].counts), len(basis)
    ends = [Ends(*(part[end.log_weight > -np.inf] for part in end)) for end in ends]
    scores = [_scores(np, end, spread) for end in ends]
    kernel, shift = sparse.csr_array((len(scores[0]), len(scores[1]))), 0.0
    if d and min(kernel.shape) > _FEWEST_ENDS:
        points = [end.counts @ np.linalg.pinv(basis) for end in ends]
        covariance = sum(np.atleast_2d(np.cov(p.T)) for p in points) / 2 + _LATTICE * np.eye(d)
        root = np.linalg.cholesky(covariance)
        trees = [spatial.cKDTree(np.linalg.solve(root, p.T).T) for p in points]
        nearest = np.sort(trees[1].query(trees[0].data, 4)[0].ravel())
        radius = _BEYOND * max(nearest[:_KERNEL_PAIRS][-1], 1 / root.diagonal().min())
        pairs = trees[0].sparse_distance_matrix(trees[1], radius, output_type="ndarray")
        ball = np.pi ** (d / 2) / math.gamma(d / 2 + 1) * radius**d * root.diagonal().prod()
        heights = (1 - (pairs["v"] / radius) ** 2) * (d + 2) / (2 * ball)
        kernel = sparse.csr_array((heights, (pairs["i"], pairs["j"])), kernel.shape)
        shift = float(ends[1].log_weight[pairs["j"]].max())
    psi = np.exp(np.minimum(ends[1].log_weight - shift, 0))
    weights, partners = (kernel @ psi, psi * kernel.sum(0)), kernel @ (psi[:, None] * scores[1])
    ends, weights, scores, partners = jax.tree.map(
        lambda v: v[None], (ends, weights, scores, partners)
    )
    return _sums(np, ends, weights, scores, partners, np.array([shift])), paths
