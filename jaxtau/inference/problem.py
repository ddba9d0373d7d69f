"""A network, its data and the parameters to fit, checked against each other."""

import dataclasses
import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtau.arrays import MAX_COUNT, AnyArray, Named, is_count, is_traced
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.inference.data.measurements import Measurements, noise_settings
from jaxtau.inference.data.noise import noise_by_column
from jaxtau.inference.data.observations import Observations
from jaxtau.model.network import Network
from jaxtau.model.pairs import event_of, laws_of
from jaxtau.model.setup import Setup, undrawn
from jaxtau.model.values import Values
from jaxtau.random.bits import Seeds
from jaxtau.settings import wide


@dataclasses.dataclass(frozen=True, eq=False)
class InferenceProblem:
    """What every likelihood is given. A *point* holds log |θ| for the names in `wrt`.

    Attributes:
        seeds: the only part that changes. Each simulation takes the next.
    """

    setup: Setup
    data: Observations
    measurements: Measurements
    wrt: tuple[str, ...]
    seeds: Seeds

    @classmethod
    def checked(
        cls, setup: Setup, rows: Observations, noise: object = None, wrt: tuple[str, ...] = ()
    ) -> "InferenceProblem":
        """From a user's arguments."""
        if setup.is_traced():
            raise InputError("Likelihoods are computed outside jit, vmap and grad.")
        network = setup.network
        nodes = tuple(network.scope.resolve(ex.name(name), "the data") for name in rows.names)
        noises = noise_by_column(noise, rows.names, network.scope.families)
        settings = tuple(
            noise_settings(network, *own) for own in zip(noises, rows.names, strict=True)
        )
        problem = cls(setup, rows, Measurements(nodes, noises, settings), wrt, Seeds(setup.seed))
        problem._check()
        return problem

    @property
    def network(self) -> Network:
        """The setup's."""
        return self.setup.network

    @property
    def start(self) -> float:
        """When a path begins, unless its first row gives every count."""
        return float(self.setup.start)

    def _check(self) -> None:
        for name in self.wrt:
            if self.network.scope.parameters[name]:
                raise InputError(
                    f"{name!r} is an array, and fit takes numbers. Leave it out of wrt=."
                )
            if self.setup.values.named[name] == 0:
                raise InputError(
                    f"{name!r} starts at zero, and parameters are fitted by their logarithms. Give "
                    "it a guess in parameters=, or leave it out of wrt=."
                )
        for name, noise in zip(self.data.names, self.measurements.noises, strict=True):
            counted = (
                name in self.network.scope.counts
                if noise is None
                else getattr(noise, "counts", False)
            )
            values = np.nan_to_num(self.data[name])
            bad = ~is_count(values) | (values > MAX_COUNT)
            if counted and bad.any():
                raise InputError(
                    f"{name!r} in row {self.data.rows[bad.argmax()]} is {values[bad][0]:g}, which "
                    "is no count. If it was measured with error, pass noise=GaussianNoise(...)."
                )
            at_once = self.data.opens_path & ~self.anchored & (self.data.times == self.start)
            if counted and name in self.incidence and (at_once := at_once & (values > 0)).any():
                raise InputError(
                    f"Row {self.data.rows[at_once.argmax()]} counts {name!r} over no time, since "
                    f"it is at the start, t = {self.start:g}. Set start= to when its period began."
                )
        early = self.data.opens_path & ~self.anchored & (self.data.times < self.start)
        if early.any():
            raise InputError(
                f"Row {self.data.rows[early.argmax()]} is at t = {self.data.times[early][0]:g}, "
                f"before the start at {self.start:g}. Pass an earlier start=."
            )
        for effect in self.network.structure.delayed:
            raise InputError(
                f"The {self.network.reactions[effect.reaction].label} has a delay, which no "
                "likelihood or bridge can carry past an observation. Write it as a chain of "
                "reactions: k stages of mean τ / k give the delay gamma(k, τ / k)."
            )
        from_start = self.network.events or not self.anchored[self.data.opens_path].all()
        self.setup.require_tables(self.data.times, *[self.start] * bool(from_start))

    @property
    def guess(self) -> np.ndarray:
        """The point to start from."""
        return np.log(np.abs([float(self.setup.values.named[name]) for name in self.wrt]))

    def fitted(self, point: AnyArray) -> dict[str, Any]:
        """The parameters at a point, or at points in rows. Each keeps its first sign."""
        xp = jnp if is_traced(point) else np
        signs = (np.sign(self.setup.values.named[name]) for name in self.wrt)
        return {
            n: s * xp.exp(point[..., i])
            for i, (n, s) in enumerate(zip(self.wrt, signs, strict=True))
        }

    def values(self, point: AnyArray) -> Values:
        """Every value at a point, or at points in rows."""
        rows = len(point) if np.ndim(point) > 1 else None
        return self.setup.values_with(self.fitted(point), rows)

    @functools.cached_property
    def needed(self) -> tuple[str, ...]:
        """The species whose counts matter: those that a law, an event or a column reads."""
        acting = self.network.structure.acting
        settings = itertools.chain(*self.measurements.settings)
        read = set(leaves_in(*laws_of(self.network), *acting, *self.measurements.nodes, *settings))
        return tuple(name for name in self.network.scope.counts if name in read)

    @functools.cached_property
    def incidence(self) -> tuple[str, ...]:
        """The incidences that the data measure."""
        return tuple(name for name in self.needed if name in self.network.scope.incidence)

    @functools.cached_property
    def states(self) -> np.ndarray:
        """The counts that each row fixes exactly: (rows, species), and NaN for the others.

        A species that nothing changes, or that nothing reads, counts as known. An incidence is
        zero once a row has closed its period, but a row of incidences alone fixes nothing.
        """
        network, data = self.network, self.data
        changed = {*itertools.chain(*network.structure.changed), *dict(network.structure.start)}
        changed |= {name for event in network.events for name in event.assignments}
        states = np.full((len(data.times), len(network.scope.counts)), np.nan)
        for i, name in enumerate(network.scope.counts):
            if name in self.incidence:
                states[:, i] = 0 if network.species.keys() & data.names else np.nan
            elif name in data.names:
                if self.measurements.noises[data.names.index(name)] is None:
                    states[:, i] = np.round(data[name])
            elif name not in self.needed or name not in changed:
                states[:, i] = self.setup.values.named[name]
        return states

    @property
    def anchored(self) -> np.ndarray:
        """Whether each row fixes the whole state. A path whose first row does begins there.

        If the start is drawn, a first row that comes later is an observation of it like any other.
        """
        drawn = (
            self.data.opens_path
            & (self.data.times > self.start)
            & bool(self.network.structure.start)
        )
        return ~np.isnan(self.states).any(1) & ~drawn

    @property
    def complete(self) -> bool:
        """Whether the data are transitions between known states."""
        exact = all(noise is None for noise in self.measurements.noises)
        return bool(self.anchored.all()) and exact and not self.incidence

    def beginning(self, rows: np.ndarray) -> tuple[float, dict[str, Any], np.ndarray]:
        """When a path begins, the counts that replace the network's, and its rows after that."""
        if not self.anchored[rows[0]]:
            return self.start, {}, rows
        counts = dict(zip(self.network.scope.counts, self.states[rows[0]], strict=True))
        return float(self.data.times[rows[0]]), counts, rows[1:]

    def log_weights(self, row: int, named: Named, size: int) -> np.ndarray:
        """The log density of a row at some states. Impossible settings give −inf."""
        with wide():
            inputs = self.data.values[row], dict(named), self.data.times[row], np.zeros(size)
            found = np.asarray(self.measurements.log_weights(*inputs))
        return np.where(found < np.inf, found, -np.inf)


@functools.lru_cache(maxsize=16)
def continuing(network: Network) -> Network:
    """The network for going on from an observation, where nothing that is past happens again."""
    for event in network.events:
        if event.delay is not None:
            raise InputError(
                f"The {event.label} has a delay, which this likelihood cannot carry past an "
                "observation. Put the delay in the trigger, or use ExactLikelihood()."
            )
    events = [event_of(rule._replace(initial_value=True)) for rule in network.structure.events]
    return undrawn(network.replace(events=events) if events else network)
