"""Expectations over the bridges of many intervals, at many points, in batches of one size."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jaxtyping import Bool, Float, Int

from jaxtau.arrays import Scalar
from jaxtau.cluster.checkpoint import active_checkpoint
from jaxtau.cluster.packing import packable
from jaxtau.cluster.processes import usual_threads
from jaxtau.cluster.tasks import run_tasks
from jaxtau.engine.loops.lanes import Batch, Program
from jaxtau.engine.outcome import Outcome, cause_of
from jaxtau.engine.request import Request
from jaxtau.engine.traced import run_batch
from jaxtau.engine.upgrades import is_as_in_version_1
from jaxtau.errors import InputError, SimulationError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.operations import evaluator
from jaxtau.gradients.dependence import dependence
from jaxtau.inference.frem.halves import Ends, HalfNetworks, halves_of
from jaxtau.inference.frem.joining import TILE, Sums, join_exactly, join_nearly, lattice_basis
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.transitions import Transitions
from jaxtau.kernels import xla
from jaxtau.kernels.kernel import kernel_of
from jaxtau.model.pairs import laws_of
from jaxtau.model.setup import Setup, undrawn
from jaxtau.settings import wide
from jaxtau.status import Status

MOST_JUMPS = 1e5  # In one interval. Past this, two paths would hardly ever meet.
TOO_ROUGH = 0.7  # The coefficient of variation of about four meetings.
_JUMPS_ALLOWED, _FEW_JUMPS = 50, 100  # A half path is cut off at 50 × (the expected jumps + 100).
_WIDE = 128  # Statistics of a path, past which a batch holds a quarter as many tiles,
_TILES = 512  # to keep it near 64 MB.
_FAULTS = Status.NEGATIVE_PROPENSITY, Status.NAN_PROPENSITY, Status.BAD_DRAW, Status.BAD_COUNT


@packable("jaxtau.inference.bridges", "Bridged")
class IntervalMeans(NamedTuple):
    """For each point and interval: the transition's probability, and means over its bridges.

    Attributes:
        variation: the coefficient of variation of the probability; infinite if nothing met.
        statistics, scores: the means of `Ends.statistics`, and of S Sᵀ.
        smoothed: whether the Epanechnikov kernel was used, which has a bias.
    """

    log_probability: Float[np.ndarray, "*groups"]
    variation: Float[np.ndarray, "*groups"]
    statistics: Float[np.ndarray, "*groups statistics"]
    scores: Float[np.ndarray, "*groups parameters parameters"]
    smoothed: Bool[np.ndarray, "*groups"]


def simulate_and_join(
    halves: HalfNetworks,
    programs: tuple[Program, ...],
    batches: list[Batch],
    group: Int[Array, " tiles"],
    spread: Float[Array, "tiles terms parameters"],
) -> tuple[Sums, tuple[Ends, Ends], Outcome]:
    """The E-step for one batch of tiles. Needs 64-bit mode."""
    chunks = []
    for program, batch in zip(programs, batches, strict=True):
        each: Any = {
            key: jnp.repeat(getattr(batch, key), TILE, 0) for key in ("initial", "parameters")
        }
        chunks.append(run_batch(program, len(group) * TILE, batch._replace(**each)))
    tiled = jax.tree.map(lambda v: v.reshape(len(group), TILE, *v.shape[1:]), halves.ends(*chunks))
    return join_exactly(tiled[0], tiled[1], group, spread), tiled, chunks[0].outcome


@functools.cache
def _compiled(platform: str) -> Callable[..., tuple[Sums, tuple[Ends, Ends], Outcome]]:
    options = xla.compiler_options(platform)
    return jax.jit(simulate_and_join, static_argnums=(0, 1), compiler_options=options)


def unbridged_part(problem: InferenceProblem) -> str | None:
    """What bridges cannot do on a problem's network, with a remedy, if there is any such thing."""
    network = problem.network
    if network.events:
        return "cross events. Write a change of rate as piecewise(...) in its law"
    for effect in network.structure.effects:
        label = network.reactions[effect.reaction].label
        return f"reverse the {label}, which has draws. Write a reaction for each size"
    for name in (name for name, _ in network.structure.start if name in network.parameters):
        return f"follow the parameter {name!r}, which is drawn for each path. Set it in parameters="
    for name in sorted(problem.varied - network.species.keys()):
        return f"let {name!r} differ between series. Fit each series alone"
    for name in np.compress(problem.coordinates.whole, problem.wrt):
        return f"fit the count {name}. Leave it out of wrt="
    return None


def require_bridges(problem: InferenceProblem, instead: str) -> None:
    """Refuse a problem that has an `unbridged_part`, and say what to use `instead`."""
    if part := unbridged_part(problem):
        raise InputError(f"Bridges cannot {part}. Or use {instead}.")


class ForwardReverse:
    """The bridges of a problem's transitions.

    If `drawn`, they begin as the network's paths do, and not at the transitions' first counts.

    Attributes:
        cut: the greatest share of a group's forward paths that has met the limit on jumps.
    """

    def __init__(
        self, problem: InferenceProblem, transitions: Transitions, drawn: bool = False
    ) -> None:
        require_bridges(problem, "ParticleFilter(), or leave out method=")
        if not problem.needed or not problem.network.reactions:
            raise InputError(
                "No reaction changes what was observed, so there is nothing to bridge."
            )
        self.problem, self.transitions, self.cut = problem, transitions, 0.0
        network = problem.network if drawn else undrawn(problem.network)
        overridden = frozenset([*problem.setup.parameters, *problem.network.scope.counts])
        self.depends = dependence(network, problem.wrt, overridden) if problem.wrt else None
        directions = self.depends.terms.directions if self.depends else ()
        self.halves = halves_of(network, problem.needed, directions)
        self.tiles = _TILES if self.halves.width <= _WIDE else _TILES // 4
        self.kept = [list(problem.network.scope.counts).index(name) for name in problem.needed]
        self._basis = lattice_basis(self.halves.forward.stoichiometry)
        self._threads = problem.setup.threads or usual_threads()

    def spread(self, point: np.ndarray) -> np.ndarray:
        """The matrix that takes the forward terms to the score in the point's coordinates."""
        terms = self.halves.terms
        if self.depends is None:
            return np.zeros((len(terms.owners), 0))
        with wide():
            named = self.problem.values(point).named
            spread, inner = map(
                np.asarray, self.depends.chain(named, np.float64(self.problem.start))
            )
        original = kernel_of(self.problem.network)
        steady = np.zeros((terms.kernel.reactions, len(point)))
        steady[original.order] = spread[: original.reactions]
        rows = np.concatenate([steady[terms.kernel.order], inner[terms.places[1]]])
        return rows * self.problem.coordinates.slopes(point)

    def spreads(self, points: np.ndarray) -> np.ndarray:
        """`spread` at points in rows, once for each that differs."""
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        return np.array(list(map(self.spread, distinct)))[which.ravel()]

    def jumps(self, point: np.ndarray) -> np.ndarray:
        """About how many each interval holds."""
        network, known = self.problem.network, self.transitions
        named, total = self.problem.values(point).named, np.zeros(len(known.begin))
        for t, x in ((known.begin, known.before), (known.end, known.after)):
            evaluate = evaluator(named | dict(zip(network.scope.counts, x.T, strict=True)), t)
            total += sum(np.nan_to_num(evaluate(law), posinf=0) for law in laws_of(network)) / 2
        return total * (known.end - known.begin) + np.abs(known.after - known.before).sum(1)

    def requests(
        self, points: np.ndarray, which: np.ndarray, interval: np.ndarray
    ) -> list[Request]:
        """The forward and reverse simulations, with a "path" for each (point, interval) given."""
        known, halves, arrays = self.transitions, self.halves, self.problem.network.array_names
        values = self.problem.values(points)
        named = {
            n: v if n in arrays else np.broadcast_to(v, len(points))[which]
            for n, v in values.named.items()
        }
        half, found = (known.end - known.begin)[interval] / 2, []
        sides = (
            (halves.forward, known.before, known.begin, 1),
            (halves.reverse, known.after, known.end, -1),
        )
        for (network, x, t, sign), stepper in zip(sides, halves.steppers, strict=True):
            own = dict(zip(self.problem.needed, x[interval][:, self.kept].T, strict=True))
            own |= dict(zip(halves.clock, (t[interval], sign * half), strict=True))
            given = values._replace(named=named | own)
            reads = tuple(map(ex.name, network.scope.counts))
            setup = Setup(network, given, np.zeros(()), seed=0)
            found.append(Request(setup, stepper, np.ones(1), len(which), reads))
        return found

    def inputs(
        self, points: np.ndarray, groups: np.ndarray, seeds: list[int], limit: int, platform: str
    ) -> tuple[tuple[Program, ...], list[Batch], np.ndarray]:
        """The arguments of `simulate_and_join` for groups: rows of (point, interval, tiles)."""
        group = np.repeat(np.arange(len(groups)), groups[:, 2])
        paths = TILE * len(group)
        group = np.pad(group, (0, self.tiles - len(group)), constant_values=-1)
        programs, batches = [], []
        for request, seed in zip(self.requests(points, *groups[group, :2].T), seeds, strict=True):
            request = dataclasses.replace(
                request, setup=request.setup.replace(seed=seed), max_steps=limit
            )
            target = request.target(platform)
            programs.append(request.program(request.lanes_for(self.tiles * TILE, target), target))
            batches.append(
                request.batch(0, self.tiles)._replace(paths=cast(Scalar, np.int32(paths)))
            )
        return tuple(programs), batches, group

    def sample(self, points: np.ndarray, groups: np.ndarray, smooth: bool) -> IntervalMeans:
        """One row for each group. With `smooth`, one in which too few paths meet is smoothed."""
        most = max(self.jumps(point).max() for point in points)
        if not most <= MOST_JUMPS:
            raise InputError(
                f"An interval holds about {most:.1e} jumps at these rates, and the limit "
                f"is {MOST_JUMPS:,.0f}. Start from smaller rates, or use MomentLikelihood()."
            )
        # A half path with far more jumps than its ends suggest is no part of a likely bridge.
        limit, spreads = int(_JUMPS_ALLOWED * (most + _FEW_JUMPS)), self.spreads(points)
        parts, filled = [0], 0
        room = max(min(self.tiles, -(-groups[:, 2].sum() // 2)), self.tiles // 4)
        for i, tiles in enumerate(groups[:, 2]):
            if filled and filled + tiles > room:
                parts, filled = [*parts, i], 0
            filled += tiles
        batches = np.split(groups, parts[1:])
        seeds = [[self.problem.seeds.spawn() for _ in range(2)] for _ in batches]

        def work(i: int, device: Device, _: threading.Event) -> IntervalMeans:
            *inputs, group = self.inputs(points, batches[i], seeds[i], limit, device.platform)
            spread = spreads[batches[i][group, 0]]
            sums, ends, outcome = _compiled(device.platform)(self.halves, *inputs, group, spread)
            sums, outcome = jax.tree.map(np.asarray, (sums, outcome))
            return self._by_group(sums, ends, outcome, batches[i], spread, smooth)

        def identity(i: int) -> tuple[np.ndarray, ...]:
            return points, batches[i], np.array(seeds[i], np.uint64)

        # What a checkpoint of version 1 holds for these tasks has the same form.
        unchanged = active_checkpoint() and is_as_in_version_1(
            self.requests(points, *groups[:1, :2].T)[0]
        )
        upgrade = (lambda _, old: old) if unchanged else None
        found = run_tasks(len(batches), work, identity, self._threads, upgrade=upgrade)
        return IntervalMeans(*map(np.concatenate, zip(*found, strict=True)))

    def _by_group(
        self,
        sums: Sums,
        ends: tuple[Ends, Ends],
        outcome: Outcome,
        groups: np.ndarray,
        spread: np.ndarray,
        smooth: bool,
    ) -> IntervalMeans:
        bad = np.isin(outcome.status, _FAULTS)
        last = groups[:, 2].cumsum()
        if bad.any():
            label = self.transitions.labels[
                groups[np.searchsorted(last, bad.argmax() // TILE, "right"), 1]
            ]
            outcome = Outcome(*(field[bad.argmax()] for field in outcome))
            cause = cause_of(self.halves.forward, outcome)
            raise SimulationError(f"Between {label}, {cause}", status=Status(int(outcome.status)))
        first, paths = last - groups[:, 2], TILE * groups[:, 2].astype(float)
        cut = outcome.status[: TILE * last[-1]] == Status.STEP_LIMIT
        self.cut = max(self.cut, (np.add.reduceat(1.0 * cut, TILE * first) / paths).max())
        total = Sums(*(np.add.reduceat(part[: last[-1]], first) for part in sums))
        total = total._replace(shift=sums.shift[first])
        smooth &= not self.halves.forward.structure.start  # Its paths lie on no one lattice.
        smoothed = smooth & ~np.less(total.squares, TOO_ROUGH**2 * total.weight**2)
        if smoothed.any():  # Only then are the paths themselves needed on the host.
            ends = jax.tree.map(np.asarray, ends)
        for g in np.flatnonzero(smoothed):
            own = (
                Ends(*(np.concatenate(part[first[g] : last[g]]) for part in end)) for end in ends
            )
            near, paths[g] = join_nearly(next(own), next(own), spread[first[g]], self._basis)
            for whole, part in zip(total, near, strict=True):
                whole[g] = part[0]
        weight = np.where(total.weight > 0, total.weight, np.nan)
        variation = np.sqrt(np.maximum(total.squares / weight**2 - 2 / paths, 0))
        return IntervalMeans(
            np.nan_to_num(np.log(weight / paths**2) + total.shift, nan=-np.inf, neginf=-np.inf),
            np.nan_to_num(variation, nan=np.inf),
            np.divide(total.statistics, weight[:, None]),
            np.divide(total.scores, weight[:, None, None]),
            smoothed,
        )
