"""The likelihood on listed states, in JAX.

Two vectors of probabilities are followed: that of all paths, and that of the paths which have kept
clear of the box's rim. Their ratio, given the data, shows whether the box is large enough. That is
far sharper than the probability lost, most of which is on paths that the data rule out.
"""

import dataclasses
import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from jaxtau.arrays import AnyArray, Named, Scalar, static
from jaxtau.cluster.devices import default_platform
from jaxtau.deterministic.integrator import SOLVED, solve_window
from jaxtau.deterministic.master.far_modes import Drift, resting_places
from jaxtau.deterministic.master.state_space import ZERO_RATE
from jaxtau.deterministic.switches import no_jumps
from jaxtau.deterministic.windows import resolved_window
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.data.measurements import Measurements
from jaxtau.inference.data.stages import Stages
from jaxtau.inference.likelihoods.master.moves import Cases
from jaxtau.inference.parameters.inputs import Inputs, stacked
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import Kernel
from jaxtau.model.structure import Assignments

Vectors: TypeAlias = tuple[Float[Array, " states"], ...]  # Both, or only the first.

_SPREADS, _SPARE = 8.5, 12  # Terms past the Poisson mean, which leave a tail below rounding.
_MOST_TERMS = 1e7  # In one stage. More would take minutes, so the result is NaN.
_TOLERANCES = 1e-8, 1e-20  # Relative and absolute, where rates depend on time.
_JUMPS = 2000  # Of the fastest state in one such solve, which has a limit on its steps.
_STRAY = 1e-9  # The probability that may be on states with a bad rate, or a bad draw.
_LEAST_PIN = 1e-9  # The probability of the pinned state, below which rounding would show.
_CALL = 500  # The fixed cost of a product, in matrix entries.
_DENSE, _SOLVER = 40, 30  # Flops of a factorisation in an entry's time; products for each jump.


class Jumps(NamedTuple):
    """The ways into each state, padded with ways that have no chance.

    Attributes:
        rate: the place of each one's propensity among (reactions × states).
        case: that of its chance: 0 for none, 1 for a reaction with no draws, and then the `cases`.
        wrong: the `rate` and the `case` of each firing that must not happen.
    """

    rate: Int[AnyArray, "ways states"]
    source: Int[AnyArray, "ways states"]
    case: Int[AnyArray, "ways states"]
    wrong: Int[AnyArray, "2 firings"]
    cases: tuple[Cases, ...]


class Transfer(NamedTuple):
    """Probability that moves at one instant. A `target` of -1 is outside the box."""

    source: Int[AnyArray, " sources"]
    target: Int[AnyArray, " moves"]
    case: Int[AnyArray, " moves"]
    cases: Cases


class Beyond(NamedTuple):
    """The far amounts from which to look for a stationary mode, and the box's open faces."""

    drift: Drift
    probes: Float[AnyArray, "cohorts probes species"]
    low: Float[AnyArray, " species"]
    high: Float[AnyArray, " species"]

    def has_mode(self, named: Named, cohort: Scalar) -> Array:
        """Whether the rate equations can end outside the box."""
        starts = jnp.asarray(self.probes)[cohort]
        rests = resting_places(self.drift, lax.stop_gradient(named), starts)
        return jnp.any((rests < self.low) | (rests > self.high))


class Classes(NamedTuple):
    """The states of each cohort's stationary law, and the one whose probability is pinned."""

    members: Bool[AnyArray, "cohorts states"]
    pin: Int[AnyArray, " cohorts"]
    beyond: Beyond | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Matrix:
    """One that is given by its ways in and its diagonal. What it does not read is left empty."""

    ways: Array
    diagonal: Array
    source: AnyArray
    inner: AnyArray
    shifts: tuple[int, ...] = static()

    def _inflow(self, v: Array) -> Array:
        if not self.shifts:
            return xla.total(self.ways * xla.take(v, self.source))
        reach = max(map(abs, self.shifts))  # Slices are read several numbers at a time.
        padded = xla.stage(lambda: jnp.pad(v, reach))
        flows = (self.ways[k] * padded[reach - s :][: len(v)] for k, s in enumerate(self.shifts))
        return functools.reduce(jnp.add, flows)

    def times(self, p: Vectors) -> Vectors:
        whole, *clear = (self._inflow(v) + self.diagonal * v for v in p)
        return whole, *(v * self.inner for v in clear)


def _poisson_sum(matrix: _Matrix, p: Vectors, mean: Scalar, terms: Scalar) -> Vectors:
    def term(k: Scalar, carry: tuple[Scalar, Vectors, Vectors]) -> tuple[Scalar, Vectors, Vectors]:
        log_weight, power, total = carry
        weight = xla.stage(jnp.exp, log_weight)
        total = jax.tree.map(lambda a, b: a + weight * b, total, power)
        return log_weight + jnp.log(mean / (k + 1)), matrix.times(power), total

    return lax.fori_loop(0, terms, term, (-mean, p, tuple(0 * v for v in p)))[2]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MasterSurface:
    """The exact log-likelihood, as a function of the fitted values.

    Attributes:
        event: for each stage, 0 or one more than the number of the event that ends it.
        examined: the states at which the rates' course in time is examined.
        inner: 1 for the states that are clear of the rim.
        span: the most by which a count differs among the states.
        start: its `source` gives each state's place among the targets.
        emptied: each state with its incidences at zero.
        shifts: how far each way in comes from, if that is the same for every state.
        settings: what each event does to parameters.
        finite: whether any row is not at stationarity.
        lean: whether only the value is wanted, by a caller that compiles with `compiler_options`.
    """

    inputs: Inputs
    stages: Stages
    closes: Bool[AnyArray, " stages"]
    event: Int[AnyArray, " stages"]
    states: Float[AnyArray, "species states"]
    examined: Float[AnyArray, "species examined"]
    inner: Float[AnyArray, " states"]
    span: Scalar | np.float64
    jumps: Jumps
    start: Transfer | None
    transfers: tuple[Transfer, ...]
    emptied: Int[AnyArray, " states"] | None
    classes: Classes | None
    shifts: tuple[int, ...] = static()
    kernel: Kernel = static()
    laws: tuple[Node, ...] = static()
    measurements: Measurements = static()
    needed: tuple[str, ...] = static()
    settings: tuple[Assignments, ...] = static()
    finite: bool = static()
    lean: bool = dataclasses.field(default=False, metadata={"static": True})

    def work(self, named: Named) -> float:
        """About how many matrix entries one evaluation reads, at some values."""
        stages, n = self.stages, len(self.inner)
        evaluate = evaluator(self._at_states(named), stages.begin.min())
        fastest = np.nan_to_num(sum(map(evaluate, self.laws)), posinf=0).max()
        finite = np.isfinite(stages.time)
        products = (
            fastest * (stages.time[finite] - stages.begin[finite]) + self.span + _SPARE
        ).sum()
        products *= _SOLVER if self.kernel.timed else 1
        solves = (~finite & np.isfinite(stages.begin)).sum()
        return float(
            products * (self.jumps.rate.size + _CALL)
            + solves * n**3 / _DENSE
            + stages.repeats.size * n
        )

    def _at_states(self, named: Named) -> dict[str, Array]:
        return {**named, **dict(zip(self.inputs.species, self.states, strict=True))}

    def _generator(self, named: Named, t: Scalar) -> tuple[Array, Array, Array]:
        """The rate of each way in, each state's rate out, and the states that have a bad one."""
        n, evaluate = len(self.inner), evaluator(self._at_states(named), t)
        rates = jnp.stack(
            [jnp.broadcast_to(evaluate(law), n) for law in self.laws] or [jnp.zeros(n)]
        )
        with no_jumps():
            return self._ways(rates, named, t)

    def _ways(self, rates: Array, named: Named, t: Scalar) -> tuple[Array, Array, Array]:
        """`_generator`, from the propensities: (reactions, states)."""
        jumps, n = self.jumps, len(self.inner)
        bad = ~((rates >= ZERO_RATE) & (rates < jnp.inf)).all(0)
        chances = jnp.concatenate(
            [jnp.arange(2.0), *(own.chances(named, t) for own in jumps.cases)]
        )
        if jumps.cases:
            rate, case = jumps.wrong
            unsound = (rates.ravel()[rate] > 0) & ~(chances[case] <= _STRAY)
            bad = bad.at[rate % n].max(unsound)
            bad = bad.at[jumps.source].max(
                (rates.ravel()[jumps.rate] > 0) & jnp.isnan(chances)[jumps.case]
            )
        rates = jnp.where(bad | (rates < 0), 0, rates)
        chances = jnp.where(jnp.isnan(chances), 0, chances)
        return rates.ravel()[jumps.rate] * chances[jumps.case], rates.sum(0), bad

    def _matrix(self, ways: Array, diagonal: Array) -> _Matrix:
        source = np.zeros(0, np.int32) if self.shifts else self.jumps.source
        inner = np.zeros(0) if self.lean else self.inner
        return _Matrix(ways, diagonal, source, inner, self.shifts)

    def _both(self, p: Array) -> Vectors:
        return (p,) if self.lean else (p, p * self.inner)

    def _uniformised(self, named: Named, p: Vectors, begin: Scalar, end: Scalar) -> Vectors:
        """exp(Qt) p = Σ_k Poisson(k; Λt) (I + Q/Λ)^k p, which holds for any Λ."""
        ways, out, _ = self._generator(named, begin)
        fastest = lax.stop_gradient(jnp.maximum(out.max(), 1 / (end - begin)))
        mean, ways, own = fastest * (end - begin), ways / fastest, 1 - out / fastest
        terms = mean + jnp.maximum(_SPREADS * jnp.sqrt(mean) + _SPARE, self.span)

        sound = terms < _MOST_TERMS
        matrix = self._matrix(ways, own)
        # Each term is a few operations on short vectors, which XLA would run as separate tasks.
        fused = self.lean and xla.choose_target(default_platform(), True) is xla.Target.FUSED
        with xla.targeting(xla.Target.FUSED if fused else xla.Target.PLAIN):
            total = xla.fuse(_poisson_sum, matrix, p, mean, jnp.where(sound, terms, 0).astype(int))
        return tuple(v * jnp.where(sound, 1, jnp.nan) for v in total)

    def _integrated(self, named: Named, p: Vectors, begin: Scalar, end: Scalar) -> Vectors:
        """Through rates that depend on time, a window at a time."""
        frozen, examined = lax.stop_gradient(named), jnp.asarray(self.examined)
        system = self.kernel.bind(stacked(frozen, self.inputs.parameters, (1,)), self.inputs.arrays)

        def window(carry: tuple[Scalar, Vectors]) -> tuple[Scalar, Vectors]:
            t, p = carry
            longest = _JUMPS / self._generator(frozen, t)[1].max()
            until = resolved_window(system, examined, t, jnp.minimum(end, t + longest))

            def flow(t: Scalar, p: Vectors) -> Vectors:
                ways, out, bad = self._generator(named, t)
                with no_jumps():
                    sound = jnp.where(lax.stop_gradient(p[0]) @ bad > _STRAY, jnp.nan, 1)
                return self._matrix(ways * sound, -out * sound).times(p)

            p, status = solve_window(flow, system, p, (t, until), False, _TOLERANCES, forward=True)
            factor = jnp.where(solved := status == SOLVED, 1, jnp.nan)
            return jnp.where(solved, until, end), jax.tree.map(
                lambda v: factor * jnp.where(v < 0, 0, v), p
            )

        return lax.while_loop(lambda carry: carry[0] < end, window, (begin, p))[1]

    def _stationary(self, named: Named, cohort: Scalar) -> Vectors:
        """With the jumps out of the box left out."""
        assert self.classes
        ways, _, _ = self._generator(named, self.inputs.start)
        index = jnp.arange(len(self.inner))
        members, pin = (jnp.asarray(field)[cohort] for field in self.classes[:2])
        inflow = jnp.zeros((len(index),) * 2).at[index, self.jumps.source].add(ways)
        free, out = members & (index != pin), jnp.zeros(len(index)).at[self.jumps.source].add(ways)
        fixed = lax.stop_gradient(inflow)
        matrix = jnp.diag(jnp.where(free, lax.stop_gradient(out), 1)) - jnp.where(
            free[:, None] & free, fixed, 0
        )
        factors = jax.scipy.linalg.lu_factor(matrix)

        def corrected(p: Array) -> Array:
            """A step of Newton's method. From the solution itself, it gives the derivatives."""
            residual = xla.total(ways * xla.take(p, self.jumps.source)) - out * p
            return p + jax.scipy.linalg.lu_solve(factors, jnp.where(free, residual, 0))

        p = lax.stop_gradient(corrected(1.0 * (index == pin)))
        p = jnp.abs(p) + (lambda step: step - lax.stop_gradient(step))(corrected(p))
        p /= p.sum()
        if self.lean:
            return (p,)
        # Every probability is a share of the whole, so all are in doubt by what is in the rim.
        trusted = (p @ self.inner) * (p[pin] > _LEAST_PIN)
        if beyond := self.classes.beyond:
            trusted *= ~beyond.has_mode(named, cohort)
        return p, p * self.inner * trusted

    def _first(self, named: Named, cohort: Scalar) -> Vectors:
        """The probabilities at the start of a cohort."""
        species, given = self.inputs.species, jnp.asarray(self.inputs.cohorts.given)[cohort]
        x = self.inputs.begun(cohort, stacked(named, species))
        drawn = np.isin(species, list(dict(self.kernel.structure.start))) & bool(self.start)
        ignored = ~np.isin(species, self.needed) | (drawn & ~given)
        p = 1.0 * ((jnp.abs(self.states - x[:, None]) < 1e-6) | ignored[:, None]).all(0)
        p *= jnp.where(p.any(), 1, jnp.nan)
        if start := self.start:
            chances = start.cases.chances(named, self.inputs.start)
            law = jax.ops.segment_sum(chances[start.case], start.target, len(p))[start.source]
            p *= jnp.where(given, 1, law + 0 * chances.sum())
        return self._both(p)

    def _fired(
        self, e: int, named: Named, p: Vectors, own: Stages
    ) -> tuple[Vectors, dict[str, Array]]:
        """After an event. Counts that a first row gives already include it."""
        transfer, evaluate = self.transfers[e], evaluator(named, own.time)
        chances = transfer.cases.chances(named, own.time)[transfer.case]
        stray = jnp.where(jnp.isnan(chances), p[0][transfer.source], 0).sum()
        chances = jnp.where(jnp.isnan(chances), 0, chances) * jnp.where(stray > _STRAY, jnp.nan, 1)
        source, target = transfer[:2]
        whole, *clear = (jax.ops.segment_sum(chances * v[source], target, len(v)) for v in p)
        given, begin = (
            jnp.asarray(v)[own.cohort]
            for v in (self.inputs.cohorts.given, self.inputs.cohorts.begin)
        )
        p = xla.where(given & (own.time == begin), p, (whole, *(v * self.inner for v in clear)))
        return p, self._assigned({**named, **{n: evaluate(node) for n, node in self.settings[e]}})

    def _assigned(self, named: Named) -> dict[str, Array]:
        return {n: jnp.asarray(named[n], float) for n in self.kernel.structure.assigned_parameters}

    def _advanced(self, named: Named, p: Vectors, own: Stages) -> Vectors:
        moving = self._integrated if self.kernel.timed else self._uniformised
        ways = [lambda: p, lambda: moving(named, p, own.begin, own.time) if self.finite else p]  # type: ignore[arg-type]
        ways += [lambda: self._stationary(named, own.cohort)] * bool(self.classes)  # type: ignore[arg-type]
        p = lax.switch((own.begin < own.time) * (1 + jnp.isinf(own.time)), ways)
        if self.kernel.timed:
            return p
        # A state with a bad rate keeps its probability.
        sound = p[0] @ self._generator(named, self.inputs.start)[2] <= _STRAY
        return p[0] * jnp.where(sound, 1, jnp.nan), *p[1:]

    def _stage(
        self, values: Array, carry: PyTree, inputs: PyTree
    ) -> tuple[PyTree, tuple[Scalar, Scalar]]:
        own, closes, event = inputs
        named = self.inputs.named(own.cohort, values)
        p, assigned = lax.cond(
            own.opens,
            lambda: (self._first(named, own.cohort), self._assigned(named)),
            lambda: carry,
        )
        p = self._advanced(named | assigned, p, own)
        if self.transfers:
            fires = (
                functools.partial(self._fired, e, named | assigned, p, own)
                for e in range(len(self.transfers))
            )
            p, assigned = lax.switch(event, [lambda: (p, assigned), *fires])
        logs = self.measurements.of_block(
            own.observed, self._at_states(named | assigned), own.time, 0 * self.inner
        )
        top = lax.stop_gradient(jnp.where(p[0] > 0, logs, -jnp.inf).max(1))
        weights = jnp.where(
            jnp.isfinite(logs - top[:, None]), jnp.exp(jnp.minimum(logs - top[:, None], 1)), 0
        )
        kept, clear = weights @ p[0], weights @ p[-1]
        value = jnp.where(kept == 0, -jnp.inf, top + jnp.log(kept))
        doubt = jnp.where(kept == 0, 1 - p[-1].sum(), (1 - clear / kept) * (closes | ~own.tracks))
        # After an impossible row the result is settled, and any vector will do.
        after = tuple(
            jnp.where(kept[0] == 0, v / p[0].sum().clip(1e-300), v * weights[0] / kept[0])
            for v in p
        )
        if self.emptied is not None:
            after = tuple(jax.ops.segment_sum(v, self.emptied, len(v)) for v in after)
        sums = (jnp.where(own.repeats > 0, own.repeats * v, 0).sum() for v in (value, doubt))
        return (xla.where(own.tracks, after, p), assigned), tuple(sums)  # type: ignore[return-value]

    def value(self, values: Array) -> Scalar:
        """The log-likelihood alone, which is quicker."""
        return dataclasses.replace(self, lean=True)(values)[0]

    def __call__(self, values: Array) -> tuple[Scalar, Scalar]:
        """The log-likelihood; and the share of it that is from paths near a face of the box."""
        blank = jnp.zeros(len(self.inner))
        first = (
            self._both(blank),
            dict.fromkeys(self.kernel.structure.assigned_parameters, blank[0]),
        )
        each = self.stages, self.closes, self.event
        value, doubt = lax.scan(functools.partial(self._stage, values), first, each)[1]
        return value.sum(), doubt.sum()
