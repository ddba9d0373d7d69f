"""The arguments that every verb shares, checked once and passed on as one object."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from jaxtau.arrays import AnyArray, Named, Number, Seed, Times, is_traced, under_jit, whole_number
from jaxtau.expressions.lookup import covers
from jaxtau.expressions.nodes import names_in
from jaxtau.expressions.operations import evaluator
from jaxtau.model.network import Network, require_network
from jaxtau.model.schedule import is_schedule, onto_schedule
from jaxtau.model.table import require_covered
from jaxtau.model.times import check_start, check_times
from jaxtau.model.values import Values, as_declared
from jaxtau.random.bits import seed_word
from jaxtau.settings import wide

Overrides: TypeAlias = Mapping[str, Any] | None  # A user's `parameters=` or `initial=`.

_MOST_THREADS = 4096  # Past any machine's cores, so a larger number is a slip.


def _is_narrow(*given: PyTree) -> bool:
    return any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(given))


@functools.lru_cache(maxsize=16)
def _not_drawing(network: Network, names: tuple[str, ...]) -> Network:
    initial, parameters = (
        {n: own[n] for n in names if n in own} for own in (network.species, network.parameters)
    )
    return network.replace(initial=initial, parameters=parameters)


def undrawn(network: Network) -> Network:
    """A network that draws nothing at the start, for going on from known values."""
    return with_known(network, dict(network.structure.start))


def with_known(network: Network, *overrides: Overrides) -> Network:
    """A network that does not draw the initial values which some `overrides` set."""
    if not network.structure.start:
        return network
    names = (name for own in overrides if isinstance(own, Mapping) for name in own)
    given = set(network.scope.families.expanded(names))
    drawn = tuple(name for name, _ in network.structure.start if name in given)
    return _not_drawing(network, drawn) if drawn else network


def by_kind(
    network: Network, parameters: Overrides, initial: Overrides
) -> tuple[Overrides, Overrides]:
    """The two arguments, with any initial counts among a fit's estimates moved to the second."""
    if not (parameters and getattr(parameters, "may_hold_counts", False)):
        return parameters, initial
    counts = {name: value for name, value in parameters.items() if name in network.species}
    others = {name: value for name, value in parameters.items() if name not in counts}
    return others, counts | dict(initial or {})


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """A network with the values, the start and the seed of one call.

    Attributes:
        network: the caller's; or a copy that does not draw the values which the call sets.
        values: every parameter and initial count, after the overrides.
        seed: as it was given or drawn; None for a verb that does not sample.
        threads, progress: None leaves the choice to the machine.
        paths: how many paths the values may differ among; None if each is one number.
        given: `parameters`, `initial` and `start` as they were passed, to differentiate by.
    """

    network: Network
    values: Values
    start: Float[AnyArray, ""]
    seed: Seed | None = None
    threads: int | None = None
    progress: bool | None = None
    paths: int | None = None
    given: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def checked(
        cls,
        network: Network,
        parameters: Overrides = None,
        initial: Overrides = None,
        start: Number = 0.0,
        seed: Seed | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        *,
        paths: int | None = None,
        whole: bool = True,
    ) -> "Setup":
        """From a user's arguments, which may be traced. `whole` is as for `Network.values`."""
        parameters, initial = by_kind(require_network(network), parameters, initial)
        with wide():
            origin = check_start(start)
            values = network.values(parameters, initial, paths, origin, whole)
            if (settled := with_known(network, parameters, initial)) is not network:
                network, values = settled, settled.values(parameters, initial, paths, origin, whole)
            if seed is not None:
                seed_word(seed)
        threads = None if threads is None else whole_number(threads, "threads", 1, _MOST_THREADS)
        progress = None if progress is None else bool(progress)
        given = {
            "parameters": dict(parameters or {}),
            "initial": dict(initial or {}),
            "start": start,
        }
        return cls(network, values, origin, seed, threads, progress, paths, given)

    @classmethod
    def fixed(cls, network: Network, named: Named, start: Number) -> "Setup":
        """That of a result, from its values. None of them is computed from the others again."""
        named, drawn = as_declared(network, named), dict(network.structure.start)
        parameters, initial = (
            {n: named[n] for n in own if n not in drawn}
            for own in (network.parameters, network.species)
        )
        return cls.checked(network, parameters, initial, start)

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters that the call sets."""
        return self.given["parameters"]

    @property
    def initial(self) -> dict[str, Any]:
        """The initial counts that the call sets."""
        return self.given["initial"]

    @property
    def overridden(self) -> frozenset[str]:
        """The names that the call sets."""
        return frozenset(self.network.scope.families.expanded([*self.parameters, *self.initial]))

    def is_traced(self, *others: PyTree) -> bool:
        """Whether JAX is tracing this call, which has `others` as arguments too."""
        return is_traced(self.given, self.seed, others) or under_jit()

    def checked_times(self, times: object) -> Times:
        """The output times as a vector. Needs 64-bit mode if anything is traced.

        Where tracing keeps a table from being checked, they are NaN unless it is sound and covers
        them, and that fails the run. A NaN in its values alone would be lost in a comparison.
        """
        grid = check_times(times, self.start)
        for rule in self.network.structure.events:
            own = self.given["parameters"] if self.given and names_in(rule.trigger) else None
            if is_schedule(rule.trigger) and _is_narrow(times, own):
                grid = onto_schedule(grid, rule.trigger, evaluator(self.values.named, self.start))
        self.require_tables(self.start, grid[-1])
        for name in self.network.scope.tables:
            if is_traced(table := self.values.named[name], self.start, grid):
                covered = covers(table, self.start) & covers(table, grid[-1])
                grid = jnp.where(covered & ~jnp.isnan(table).any(), grid, jnp.nan)
        return grid

    def require_tables(self, *times: Number) -> None:
        """Refuse times outside a table, unless either is traced."""
        for name in self.network.scope.tables:
            for t in times:
                if not is_traced(table := self.values.named[name], t):
                    require_covered(table, t, f"The table {name!r}")

    def values_with(self, parameters: Named, paths: int | None = None) -> Values:
        """The values if some more parameters were set."""
        return self.network.values(
            {**self.parameters, **parameters}, self.initial, paths, self.start
        )

    def replace(self, **changes: Any) -> "Setup":
        """A copy for a simulation that a verb makes on the way, with nothing checked again."""
        return dataclasses.replace(self, **changes)
