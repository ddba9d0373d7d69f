"""FREM's phase I: rates at which the forward and the reverse ODEs meet.

It minimises Σ_k w_k ‖z_k(θ) − z̃_k(θ)‖², for the two mean fields at the middle of each interval k
and w_k = 1 / its length. These are equations (9.25) and (9.26) of the thesis.

References:
    Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
        applications to epidemic models", PhD thesis, KAUST.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxtau.arrays import Counts, Named, Number, Scalar
from jaxtau.expressions.operations import evaluator
from jaxtau.gradients.dependence import ParameterDependence
from jaxtau.inference.frem.forward_reverse import ForwardReverse
from jaxtau.inference.parameters.coordinates import Coordinates
from jaxtau.kernels.kernel import Kernel
from jaxtau.settings import wide

_ODE_STEPS, _ITERATIONS = 8, 100  # It is only a start, so both can be few.
# A weak pull towards the start, as the spread of a normal prior on log θ. The ODEs see only net
# rates, and would otherwise let the others drift to zero.
_PRIOR = 1.5
_TAMING = 50  # A step moves a count by at most itself and this many.
_HALF_COUNT = 0.25  # Squared. Ends nearer than half a count have met.
_ADAM = {"b1": 0.7, "b2": 0.9}  # Short memories, to suit so few iterations.
# Adam's first steps in log θ: to travel far, and then to settle.
_ROUGH_RATE, _FINE_RATE = 0.3, 0.05


def _halfway(kernel: Kernel, x: Counts, parameters: Array, arrays: Named, rough: bool) -> Counts:
    """The mean field at time 1, by midpoint steps that are tamed, so that no rate blows them up.

    If `rough`, it is one Euler step, which is linear in mass-action rates: no false minimum.
    """
    system, h = kernel.bind(parameters, arrays), 1 / _ODE_STEPS

    def drift(x: Counts, t: Number) -> Counts:
        rates = system.raw_propensities(jnp.maximum(x, 1e-6), jnp.full(x.shape[1], t))
        return kernel.leap(jnp.zeros_like(x), rates)

    def moved(x: Counts, at: Counts, t: Number, h: float) -> Counts:
        change = h * drift(at, t)
        return x + change / jnp.sqrt(1 + (change / (jnp.abs(x) + _TAMING)) ** 2)

    def step(x: Counts, t: Number) -> tuple[Any, None]:
        return moved(x, moved(x, x, t, h / 2), t + h / 2, h), None

    return x + drift(x, 0.0) if rough else lax.scan(step, x, h * jnp.arange(_ODE_STEPS))[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _descend(
    depends: ParameterDependence,
    kernels: tuple[Kernel, ...],
    sides: Sequence[dict[str, Array]],
    coordinates: Coordinates,
    first: Array,
    weights: Array,
) -> Array:
    """Adam on points that are (chains, 1 or intervals, parameters)."""
    import optax

    chains, intervals, size = len(first), len(weights), first.shape[-1]

    def loss(points: Array, first: Array, rough: bool) -> Scalar:
        each = jnp.broadcast_to(points, (chains, intervals, size)).reshape(-1, size)
        ends = []
        for kernel, named in zip(kernels, sides, strict=True):
            named = named | dict(zip(depends.wrt, coordinates.real_values(each).T, strict=True))
            evaluate = evaluator(named, jnp.zeros(()))
            for name, node in depends.derived:
                named[name] = evaluate(node)
            x, p = (
                jnp.stack([named[n] for n in names])
                for names in (kernel.structure.species, kernel.structure.parameters)
            )
            ends.append(
                _halfway(kernel, x, p, {n: named[n] for n in depends.network.array_names}, rough)
            )
        gaps = (((ends[0] - ends[1]) ** 2).sum(0) + _HALF_COUNT).reshape(chains, intervals)
        # The logarithm has the same minimum, and puts the pull on the scale of a likelihood.
        fit = intervals * jnp.log(gaps @ weights) if points.shape[1] == 1 else jnp.log(gaps)
        return len(ends[0]) / 2 * fit.sum() + ((points - first) ** 2).sum() / (2 * _PRIOR**2)

    def descended(first: Array, rate: float, rough: bool) -> Array:
        optimiser = optax.adam(optax.cosine_decay_schedule(rate, _ITERATIONS), **_ADAM)

        def iterate(carry: PyTree, _: None) -> tuple[Any, None]:
            slope = jnp.nan_to_num(jax.grad(loss)(carry[0], first, rough)).clip(-1e6, 1e6)
            change, state = optimiser.update(slope, carry[1])
            return (carry[0] + change, state), None

        return lax.scan(iterate, (first, optimiser.init(first)), length=_ITERATIONS)[0][0]

    return descended(descended(first, _ROUGH_RATE, True), _FINE_RATE, False)


def ode_start(e_step: ForwardReverse, points: np.ndarray, form: str) -> np.ndarray:
    """Better points, in rows: from one fit to all intervals, or the mean of a fit to each."""
    problem, known = e_step.problem, e_step.transitions
    intervals, weights = len(known.begin), 1 / (known.end - known.begin)
    requests = e_step.requests(points, *np.divmod(np.arange(len(points) * intervals), intervals))
    kernels = tuple(request.kernel for request in requests)
    first = np.repeat(points[:, None], 1 if form == "joint" else intervals, axis=1)
    with wide():
        sides = [request.values.named for request in requests]
        found = np.asarray(
            _descend(e_step.depends, kernels, sides, problem.coordinates, first, weights)
        )
    return found[:, 0] if form == "joint" else np.log(np.average(np.exp(found), 1, weights))
