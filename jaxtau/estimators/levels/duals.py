"""Dual-weighted estimates of a leaping path's bias, and of a level's variance.

The dual weight φ_n is the gradient of the quantity with respect to the counts at step n, carried
back along the path itself. A hundred paths then tell what coupled pairs need thousands for.

With the step h, φ_n = φ_n₊₁ + h Σ_j (φ_n₊₁·ν_j) ∇a_j(X_n), and the bias is the mean of
Σ_n (h / 2) Σ_j (φ_n₊₁·ν_j) (a_j(X_n₊₁) − a_j(X_n)). The variance has a part from the spread of that
drift over paths, and one from the firings that two meshes do not share. These are (6.7) and (6.8)
of the thesis, for any ratio of the steps.

References:
    Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
        applications to epidemic models", PhD thesis, KAUST.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erf
from jaxtyping import PyTree

from jaxtau.arrays import Named
from jaxtau.cluster.devices import default_platform
from jaxtau.engine.batches import run_batches
from jaxtau.engine.chunks import Chunk, Outputs
from jaxtau.engine.outputs import require_sound
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import Columns
from jaxtau.estimators.state import EstimatorState
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import Evaluator, evaluator
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel, kernel_of
from jaxtau.model.pairs import laws_of
from jaxtau.settings import wide
from jaxtau.steppers.adaptive.hybrid import Hybrid
from jaxtau.steppers.coupled.coupled import Coupled
from jaxtau.steppers.leaps.euler import Euler
from jaxtau.steppers.leaps.mesh import SNAP
from jaxtau.steppers.state import RUNAWAY

_PATHS = 128  # Enough for a bias to about a tenth.
_STRETCH = 64  # Steps in one compiled call.
_MOST_TERMS = 1e8  # Steps × paths × reactions² × columns, past which samples are cheaper.
_UNCUT = 1.01  # Step × stiffness, with room for rounding, up to which a hybrid leap spans its cell.


class Duals(NamedTuple):
    """A member's bias, and the variance of its difference from a finer one."""

    bias: Columns
    variance: Columns


def _sweep(
    kernel: Kernel,
    nodes: tuple[Node, ...],
    refinement: int,
    parameters: Array,
    arrays: Named,
    times: Array,
    carry: PyTree,
    steps: tuple[Array, ...],
) -> tuple[Array, ...]:
    """Carry φ, (columns, species, paths), back over some steps, and add up the terms."""
    system, m = kernel.bind(parameters[:, None], arrays), refinement
    change = kernel.stoichiometry.T

    def quantities(x: Array, t: Array) -> Array:
        evaluate = system.evaluator(x, t[None])
        return jnp.stack([jnp.sum(evaluate(node) + 0 * x[0]) for node in nodes])

    def back(carry: PyTree, step: tuple[Array, ...]) -> tuple[Any, None]:
        (phi, bias, drift, noise), (t, end, x, after, squares) = carry, step
        h, reached = end - t, (times == end) & (end > t)
        slopes = jax.jacrev(quantities)(after, end)[:, None] * reached[:, None, None]
        phi += jnp.nan_to_num(slopes).reshape(phi.shape)
        f = jnp.einsum("js,csn->cjn", change, phi)
        a, linear = jax.linearize(lambda x: system.raw_propensities(x, t[None]), x)
        # G[i, j] = ∇a_j·ν_i, and a reaction's leaps in this step count as `share` of one whole.
        g = jnp.nan_to_num(jax.vmap(linear)(change[:, :, None] + 0 * x))
        share = squares / jnp.maximum(h, 1e-100) ** 2
        moved = system.raw_propensities(after, end[None]) - a
        bias += h / 2 * (f * share * moved).sum(1)
        mean, spread = (jnp.einsum("ijn,in->jn", g**k, a) for k in (1, 2))
        drift += h**2 * (m - 1) / (2 * m) * (f * share * mean).sum(1)
        felt = jnp.einsum("cjn,ijn->cin", f * share, g)
        noise += h**3 * (m - 1) * (2 * m - 1) / (6 * m**2) * (felt**2 * a).sum(1)
        for s in h * np.arange(1, m)[:, None] / m:
            # E|Δa_j|, as a normal's unless few firings make the mean of the sizes smaller.
            mu, sigma = mean * s, jnp.sqrt(spread * s) + 1e-100
            q = (mu / sigma).clip(-30, 30) / np.sqrt(2)
            normal = mu * erf(q) + sigma * np.sqrt(2 / np.pi) * jnp.exp(-(q**2))
            gap = jnp.minimum(normal, s * jnp.einsum("ijn,in->jn", jnp.abs(g), a))
            noise += h / m * (f**2 * share * gap).sum(1)
        pulled = jax.vmap(lambda v: jax.linear_transpose(linear, x)(v)[0])(f)
        return (phi + h * jnp.nan_to_num(pulled), bias, drift, noise), None

    with xla.targeting(xla.Target.PLAIN):
        return lax.scan(back, carry, steps, reverse=True)[0]


def _variances(problem: EstimationProblem, x: np.ndarray) -> np.ndarray:
    """That of each column, from the counts at the output times: (times, species, paths)."""
    counts = dict(zip(problem.network.scope.counts, x.transpose(1, 0, 2), strict=True))
    evaluate = evaluator(problem.values.named | counts, problem.times[:, None])
    return np.concatenate([(evaluate(n) + 0 * x[:, 0]).var(1) for n in problem.quantities.nodes])


def _simulated(
    problem: EstimationProblem, member: Euler | Hybrid, mesh: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The counts, and the running sums of each reaction's squared leaps: (mesh, rows, paths)."""
    stepper = Coupled((member,), kernel_of(problem.network), "leaps")
    reads = tuple(map(ex.name, problem.network.scope.counts))
    request = problem.request(stepper, seed, times=mesh, reads=reads, paths=_PATHS)

    def kept(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        require_sound(request, chunk)
        return np.array(chunk.counts, float), np.array(Outputs.of(request, chunk).measures)

    parts = zip(*run_batches(request, kept), strict=True)
    x, squares = (np.concatenate(part).transpose(1, 2, 0) for part in parts)
    return x, squares


def _euler_paths(
    problem: EstimationProblem, mesh: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """`_simulated` in NumPy, or None if a path fails."""
    structure, laws = problem.network.structure, laws_of(problem.network)
    change, generator = structure.stoichiometry(structure.species).T, np.random.default_rng(seed)
    x = [problem.values.table(structure.species).T + np.zeros(_PATHS)]
    means = np.zeros((len(laws), _PATHS))
    for t, h in zip(mesh, np.diff(mesh), strict=False):
        named = problem.values.named | dict(zip(structure.species, x[-1], strict=True))
        evaluate = Evaluator(np, lambda leaf: t if leaf.op == "time" else named[leaf.value])  # noqa: B023
        for j, law in enumerate(laws):
            means[j] = h * evaluate(law)
        if not 0 <= means.min(initial=0) <= means.max(initial=0) < RUNAWAY:
            return None
        x.append(np.maximum(x[-1] + change @ generator.poisson(means), 0))
    squares = np.cumsum(np.diff(mesh, prepend=mesh[0]) ** 2)[:, None, None]
    return np.array(x), np.broadcast_to(squares, (len(mesh), *means.shape))


def dual_estimates(
    problem: EstimationProblem, state: EstimatorState, member: Euler | Hybrid, refinement: int
) -> Duals | None:
    """Simulate a member's paths, and carry their dual weights back.

    It is None where dual weights do not apply, or would cost more than they save.
    """
    network, kernel, columns = problem.network, kernel_of(problem.network), len(problem.unseen)
    if network.structure.acting or not isinstance(member.step, float) or not problem.smooth:
        return None
    if any(name in network.structure.incidence for name in ex.names_in(*problem.quantities.nodes)):
        return None  # The weights follow counts, and not their gains between outputs.
    if isinstance(member, Hybrid) and member.step * problem.stiffness > _UNCUT:
        return None  # Its leaps are shorter than the mesh, along which the weights would blow up.
    steps = problem.span / member.step
    terms = steps and max(steps, _STRETCH) * _PATHS * kernel.reactions**2 * (columns + refinement)
    if not 0 < terms < _MOST_TERMS:
        return None
    seed = state.seeds.spawn()
    points = problem.start + member.step * np.arange(steps - SNAP)
    apart = np.abs(points[:, None] - problem.times).min(1) > SNAP * member.step
    mesh = np.unique(np.concatenate([[problem.start], points[apart], problem.times]))
    # Paths that leap from each point of the mesh to the next are not worth compiling for.
    plain = isinstance(member, Euler) and not kernel.tables
    paths = _euler_paths(problem, mesh, seed) if plain else _simulated(problem, member, mesh, seed)
    if paths is None:
        return None
    x, squares = paths
    spread = _variances(problem, x[np.searchsorted(mesh, problem.times)])
    padding = -(len(mesh) - 1) % _STRETCH  # Steps of length zero, before the start.
    mesh, x, squares = (np.concatenate([v[[0] * padding], v]) for v in (mesh, x, squares))
    each = mesh[:-1], mesh[1:], x[:-1], x[1:], np.diff(squares, axis=0)
    carry: PyTree = (np.zeros((columns, *x.shape[1:])), *np.zeros((3, columns, _PATHS)))
    inputs = *problem.values.of_one_path(network.structure)[1:], problem.times
    sweep = xla.jit_hastily(_sweep, default_platform(), 3)
    with wide():
        for end in range(len(mesh) - 1, 0, -_STRETCH):
            stretch = tuple(part[end - _STRETCH : end] for part in each)
            carry = sweep(kernel, problem.quantities.nodes, refinement, *inputs, carry, stretch)
    _, bias, drift, noise = map(np.asarray, carry)
    found = Duals(bias.mean(1), drift.var(1, ddof=1) + noise.mean(1))
    # No difference has over four times the variance of its terms. Weights that say otherwise have
    # grown along an unstable state, as where an epidemic has died out among its susceptibles.
    possible = found.variance <= 4 * (spread + problem.unseen**2)
    return found if np.isfinite(found).all() and possible.all() else None
