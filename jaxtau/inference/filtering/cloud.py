"""What the filter's compiled loop is given, and what it carries."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxtau.arrays import Scalar
from jaxtau.engine.loops.lanes import Batch, Program
from jaxtau.engine.loops.records import Loop, blank_loop
from jaxtau.engine.outcome import Outcome
from jaxtau.gradients.dependence import ParameterDependence
from jaxtau.inference.data.measurements import Measurements
from jaxtau.inference.data.stages import Stages
from jaxtau.inference.parameters.coordinates import Coordinates
from jaxtau.inference.parameters.inputs import Inputs
from jaxtau.steppers.base import Stepper


@dataclasses.dataclass(frozen=True)
class FilterProgram:
    """Everything that fixes the compiled code, apart from the stepper's type and array shapes.

    Attributes:
        first, later: the engine's programs for the start of a path, and for going on from a row.
        capacity, filters: the particles, and the filters, that there is room for.
        score: how the network depends on the unknowns, if the score is wanted.
        keeps: whether to keep every particle's history.
    """

    first: Program
    later: Program
    measurements: Measurements
    capacity: int
    filters: int
    score: ParameterDependence | None = None
    keeps: bool = False

    @property
    def assigned(self) -> tuple[str, ...]:
        """The parameters that belong to a particle's state."""
        return self.first.kernel.structure.assigned_parameters


class Sweep(NamedTuple):
    """The inputs of some filters' pass over the data. None of their values causes a recompilation.

    Attributes:
        first: the number of the first filter. With the seed, it fixes a filter's random bits.
        spread: that of the points' random walk at each stage. Unless it is 0, a filter goes on past
            a row that no particle fits.
        floors: a filter is given up once its log-likelihood so far is below this stage's.
        strict: whether a particle that fails ends the pass. If not, it has no weight.
    """

    stepper: Stepper
    inputs: Inputs
    stages: Stages
    closes: Bool[Array, " stages"]
    coordinates: Coordinates
    seed: Scalar
    first: Scalar
    filters: Scalar
    particles: Scalar
    spread: Scalar
    floors: Float[Array, " stages"]
    max_steps: Scalar
    strict: Scalar


class Particles(NamedTuple):
    """What resampling copies. `points` has one column if all share it."""

    points: Float[Array, "unknowns slots"]
    x: Float[Array, "species slots"]
    assigned: Float[Array, "parameters slots"]
    scores: Float[Array, "targets slots"]
    failed: Bool[Array, " slots"]


class Tallies(NamedTuple):
    """For each filter.

    Attributes:
        total: the log-likelihood so far.
        alive: whether its present cohort is still worth following.
        lost: how many times a particle has failed.
        steps, busiest: those of all its particles, and the most that one took in a stage.
        leaps: their number, and then the sums of `leap_faults`.
        fault: the `Outcome` of the first particle of any filter that failed, or zeros.
    """

    total: Float[Array, " filters"]
    alive: Bool[Array, " filters"]
    lost: Float[Array, " filters"]
    steps: Float[Array, " filters"]
    busiest: Float[Array, " filters"]
    leaps: Float[Array, " 5"]
    fault: Float[Array, " fields"]


class Cloud(NamedTuple):
    """The state of the loop.

    Attributes:
        fresh: whether the stage is still to be begun. If not, the engine has paused within it.
        logs: the logarithm of each filter's mean weight, for each row.
        history: if kept, each stage's counts, with an incidence's gain, and assigned parameters;
            and the ancestors that it then chose.
    """

    stage: Scalar
    fresh: Scalar
    particles: Particles
    tallies: Tallies
    logs: Float[Array, "stages block filters"]
    score: Float[Array, " unknowns"]
    history: tuple[Float[Array, "stages rows slots"], Int[Array, "stages slots"]] | None
    loop: Loop


def batch_of(sweep: Sweep, seed: Scalar, begin: Scalar, end: Scalar, x: Array, p: Array) -> Batch:
    """The engine's inputs, from counts and parameters with their slots last."""
    first = sweep.first.astype(np.int64) * sweep.particles
    paths = sweep.filters * sweep.particles
    limit = sweep.max_steps + sweep.stepper.idle_ticks
    span = begin, end[None], np.int32(1)
    return Batch(sweep.stepper, seed, first, paths, *span, limit, x.T, p.T, sweep.inputs.arrays)  # type: ignore[arg-type]


def blank_cloud(program: FilterProgram, sweep: Sweep, points: Array, xp: ModuleType) -> Cloud:
    """That of a pass that has not begun. Needs 64-bit mode."""
    structure, capacity, filters = (
        program.later.kernel.structure,
        program.capacity,
        program.filters + 1,
    )
    x, assigned = (
        xp.zeros((len(names), capacity)) for names in (structure.species, program.assigned)
    )
    p = xp.zeros((len(structure.parameters), capacity if program.assigned else points.shape[1]))
    scores = xp.zeros((len(program.score.wrt) if program.score else 0, capacity))
    zeros, stages = xp.zeros(filters), len(sweep.stages.time)
    batch = batch_of(sweep, sweep.seed, xp.zeros(()), xp.zeros(()), x, p)
    history = (stages, len(x) + len(assigned), capacity), (stages, capacity)
    return Cloud(
        xp.zeros((), np.int32),
        xp.ones((), bool),
        Particles(points, x, assigned, scores, xp.zeros(capacity, bool)),
        Tallies(
            zeros,
            xp.ones(filters, bool),
            zeros,
            zeros,
            zeros,
            xp.zeros(5),
            xp.zeros(len(Outcome._fields)),
        ),
        xp.full((*sweep.stages.repeats.shape, filters), -np.inf),
        xp.zeros(len(points)),
        (xp.zeros(history[0]), xp.zeros(history[1], np.int32)) if program.keeps else None,
        blank_loop(program.later, batch, capacity, capacity, xp),
    )
