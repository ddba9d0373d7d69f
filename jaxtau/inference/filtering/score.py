"""The gradient of the log-likelihood, by Fisher's identity.

It is the mean, given the data, of the score of the path and of its measurements. Each particle adds
up its own, and hands it on in resampling. That is consistent as the particles grow in number. Its
variance grows with the square of the rows, since few of the early paths survive (Poyiadjis, Doucet
and Singh 2011).

References:
    Poyiadjis, Doucet and Singh (2011), "Particle approximations of the score and observed
        information matrix in state space models with application to parameter estimation",
        Biometrika 98, 65–80.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtau.arrays import Named, Scalar
from jaxtau.gradients.dependence import ParameterDependence


def stage_scores(
    depends: ParameterDependence,
    fixed: Named,
    start: Scalar,
    named: Named,
    measures: Float[Array, "slots rows"],
    log_weights: Callable[[Named], Array],
) -> tuple[Float[Array, "targets slots"], Float[Array, "block targets slots"]]:
    """That of each particle's path through a stage, and that of each row given its state.

    `fixed` holds the values at the start, and `named` the particles' present ones.
    """
    spread, inner = depends.chain(fixed, start)
    jumps, integrals = jnp.split(measures, 2, axis=1)
    slopes = []
    for direction in depends.terms.directions:
        tangents = {direction.name: jnp.ones_like(named[direction.name])}
        tangents |= {name: named[slope] + 0 * named[name] for name, slope in direction.followers}
        point = {name: named[name] + 0 * tangent for name, tangent in tangents.items()}
        slopes.append(jax.jvp(lambda own: log_weights({**named, **own}), (point,), (tangents,))[1])
    return ((jumps - integrals) @ spread).T, jnp.einsum("dbs,dt->bts", jnp.stack(slopes), inner)
