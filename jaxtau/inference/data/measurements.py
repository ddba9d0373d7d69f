"""What the columns of the data measure, and the density of a row given a state."""

import dataclasses
import functools
import itertools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtau.arrays import Named, Number, Scalar
from jaxtau.errors import UnknownNameError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import Evaluator, evaluator
from jaxtau.inference.data.densities import density_node, log_density
from jaxtau.inference.data.noise import Measurement, Noise, noise_by_column
from jaxtau.model.indexed.families import Reference
from jaxtau.model.indexed.indices import IndexScope
from jaxtau.model.network import Network
from jaxtau.model.reaction import Definition, to_node


@dataclasses.dataclass(frozen=True)
class Measurements:
    """What each column of the data measures, and how. Equal ones share compiled code.

    Attributes:
        noises: as the user gave them. A function can change, so they are compared by the next two.
        kinds: the type of each.
        settings: those of a built-in noise; or for a function, its one `density_node`.
    """

    nodes: tuple[Node, ...]
    noises: tuple[Measurement, ...] = dataclasses.field(compare=False)
    kinds: tuple[type, ...]
    settings: tuple[tuple[Node, ...], ...]

    @classmethod
    def of(cls, network: Network, names: tuple[str, ...], noise: object) -> "Measurements":
        """Those of some columns, from a `noise=` argument."""
        scope = network.scope
        nodes = tuple(scope.resolve(ex.name(name), "the data") for name in names)
        noises = noise_by_column(noise, names, scope.families)
        functions = {id(own): own for own in noises if callable(own)}  # Each is traced once.
        densities = {key: (density_node(scope, own),) for key, own in functions.items()}
        settings = tuple(
            densities.get(id(own)) or _noise_settings(network, own, name)
            for own, name in zip(noises, names, strict=True)
        )
        return cls(nodes, noises, tuple(map(type, noises)), settings)

    @functools.partial(jax.jit, static_argnums=0)
    def log_weights(self, observed: Array, named: Named, t: Scalar, like: Array) -> Array:
        """The log density of one row of data at many states, which `named` holds."""
        evaluate, total = evaluator(named, t), jnp.zeros_like(like)
        for i, (node, noise) in enumerate(zip(self.nodes, self.noises, strict=True)):
            true = evaluate(node)
            if noise is None:
                term = jnp.where(jnp.abs(true - observed[i]) <= 1e-9 * jnp.abs(true), 0, -jnp.inf)
            elif isinstance(noise, Noise):
                term = noise.log_density(observed[i], true, *map(evaluate, self.settings[i]))
            else:
                term = log_density(self.settings[i][0], observed[i], true, evaluate)
            total += jnp.where(jnp.isnan(observed[i]), 0, term)
        return total

    @functools.partial(jax.jit, static_argnums=0)
    def of_block(self, observed: Array, named: Named, t: Scalar, like: Array) -> Array:
        """`log_weights` of some rows, as (rows, states). Impossible settings give −inf."""
        found = jax.vmap(lambda row: self.log_weights(row, named, t, like))(observed)
        return jnp.where(jnp.isfinite(found), found, -jnp.inf)

    def share(self, column: int, evaluate: Evaluator) -> Number:
        """The mean of a column's measurement, as a multiple of the true value, at some times."""
        if not isinstance(noise := self.noises[column], Noise):
            return 1.0
        settings = map(evaluate, self.settings[column])
        return noise.spread(*cast(list[Array], [0.0, 0.0, *settings]))[0]

    def sample(
        self, generator: np.random.Generator, evaluate: Evaluator, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Each column's measurement at some states; the true value if its noise is a function."""
        found = []
        for node, noise, settings in zip(self.nodes, self.noises, self.settings, strict=True):
            value = np.broadcast_to(evaluate(node), shape)
            if isinstance(noise, Noise):
                more = (np.broadcast_to(evaluate(own), shape) for own in settings)
                value = noise.sample(generator, value, *more)
            found.append(value)
        return np.array(found, float)

    @property
    def expressions(self) -> list[Node]:
        """What is measured, and the settings of the noise."""
        return [*self.nodes, *itertools.chain(*self.settings)]


def _noise_settings(network: Network, noise: Measurement, column: str) -> tuple[Node, ...]:
    """An index in a setting takes the column's label, as in `PoissonNoise("rho[a]")`."""
    scope, element = (
        IndexScope(network.scope.families, "noise="),
        network.scope.families.find(column),
    )

    def resolved(setting: Definition) -> Node:
        if element and isinstance(setting, str):
            node, whole = (
                to_node(setting, "noise="),
                network.scope.families.find(element.family.name),
            )
            indices = (
                scope.defining(cast(Reference, whole), node, {}).indices if scope.uses(node) else []
            )
            places = {
                index: cast(int, place)
                for (index, _), place in zip(indices, element.picks, strict=False)
            }
            setting = scope.prepared(node, dict(indices)).at(places)
        try:
            return network.scope.resolve(setting, "noise=")
        except UnknownNameError as error:
            remedy = "To add a parameter for the noise, give its value in parameters=."
            raise UnknownNameError(f"{error} {remedy}") from None

    fields = dataclasses.fields(noise) if isinstance(noise, Noise) else ()
    return tuple(resolved(getattr(noise, field.name)) for field in fields)
