"""A problem from the arguments that the verbs of inference share, and their checks."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxtau.arrays import MAX_COUNT, Number, Seed, is_count, is_traced, under_jit
from jaxtau.deterministic.master.equation import require_steady
from jaxtau.errors import InputError, warn
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.inference.data.measurements import Measurements
from jaxtau.inference.data.observations import Observations
from jaxtau.inference.data.periods import with_start
from jaxtau.inference.data.reader import as_observations
from jaxtau.inference.data.series import AT, Settings, settings_of
from jaxtau.inference.problem import InferenceProblem
from jaxtau.model.network import Network
from jaxtau.model.setup import Overrides, Setup


def require_sound(problem: InferenceProblem) -> None:
    """Refuse data that cannot be of the network, and networks that no likelihood takes."""
    stationary = problem.data.times == np.inf
    if stationary.any():
        _check_stationary(problem, stationary)
    for name, noise in zip(problem.data.names, problem.measurements.noises, strict=True):
        counted = (
            name in problem.network.scope.counts
            if noise is None
            else getattr(noise, "counts", False)
        )
        values = np.nan_to_num(problem.data[name])
        bad = ~is_count(values) | (values > MAX_COUNT)
        if counted and bad.any():
            raise InputError(
                f"{name!r} in row {problem.data.rows[bad.argmax()]} is {values[bad][0]:g}, which "
                "is no count. If it was measured with error, pass noise=GaussianNoise(...)."
            )
        at_once = (
            problem.data.opens_path & ~problem.anchored & (problem.data.times == problem.start)
        )
        if counted and name in problem.incidence and (at_once := at_once & (values > 0)).any():
            raise InputError(
                f"Row {problem.data.rows[at_once.argmax()]} counts {name!r} over no time, since "
                f"it is at the start, t = {problem.start:g}. Set start= to when its period "
                "began."
            )
    early = problem.data.opens_path & ~problem.anchored & (problem.data.times < problem.start)
    if early.any():
        raise InputError(
            f"Row {problem.data.rows[early.argmax()]} is at t = {problem.data.times[early][0]:g}, "
            f"before the start at {problem.start:g}. Pass an earlier start=."
        )
    for effect in problem.network.structure.delayed:
        raise InputError(
            f"The {problem.network.reactions[effect.reaction].label} has a delay, which no "
            "likelihood or bridge can carry past an observation. Write it as a chain of "
            "reactions: k stages of mean τ / k give the delay gamma(k, τ / k)."
        )
    from_start = problem.network.events or not problem.anchored[problem.data.opens_path].all()
    problem.setup.require_tables(problem.data.times, *[problem.start] * bool(from_start))


def _check_stationary(problem: InferenceProblem, stationary: np.ndarray) -> None:
    require_steady(problem.network)
    if (shared := stationary & ~problem._alone).any():
        raise InputError(
            f"Row {problem.data.rows[shared.argmax()]} is at stationarity, but its path has other "
            "rows. Give each such row a path of its own, as snapshots=True does."
        )
    for name in problem.incidence:
        raise InputError(f"The incidence {name!r} has no stationary law. Give finite times.")


def problem_of(
    network: Network,
    data: Observations,
    noise: object,
    settings: Settings,
    start: Number,
    seed: Seed | None,
    threads: int | None = None,
    progress: bool | None = None,
) -> InferenceProblem:
    """From a verb's arguments."""
    drawn = dict(network.structure.start).keys() & settings.each.keys()
    for name in (name for name in drawn if len(settings.each[name]) < len(data.labels)):
        raise InputError(f"{name!r} is drawn, so it needs a value for every path, or for none.")
    setup = Setup.checked(network, *settings[:2], start, seed, threads, progress)
    problem = InferenceProblem.checked(setup, data, noise, settings.each)
    require_sound(problem)
    if (unused := problem._alone & problem.anchored & (data.times > problem.start)).any():
        warn(
            f"Row {data.rows[unused.argmax()]} gives every count and is the only row of its path, "
            "so that path begins and ends there, and adds nothing. To score it, add a row at "
            "start=."
        )
    return problem


@functools.lru_cache(maxsize=16)  # So that another call compiles nothing.
def _extended(network: Network, names: tuple[str, ...]) -> Network:
    return network._extended(dict.fromkeys(names, 1.0)) if names else network


def with_noise_parameters(
    network: Network, data: Observations, noise: object, parameters: Overrides
) -> Network:
    """With any new names in `parameters` that the noise reads. Others are left to be refused."""
    known = {*network.scope.names, *network.scope.families.by_name, *network.dimensions}
    given = parameters if isinstance(parameters, Mapping) and noise is not None else {}
    new = tuple(n for n in given if isinstance(n, str) and n.isidentifier() and n not in known)
    if not new:
        return network
    read = leaves_in(*Measurements.of(_extended(network, new), data.names, noise).expressions)
    return _extended(network, tuple(name for name in new if name in read))


def checked_problem(
    network: Network,
    data: object,
    noise: object,
    parameters: Overrides,
    initial: Overrides,
    start: object,
    seed: Seed | None,
    threads: int | None,
    progress: bool | None,
    verb: str,
    fitted: Sequence[str] = (),
) -> InferenceProblem:
    """`problem_of`, for a verb that JAX cannot trace. It drops the conditions that are `fitted`."""
    if is_traced(parameters, initial, start, seed) or under_jit():
        instead = (
            "Under them, use log_likelihood"
            if verb in ("fit", "posterior")
            else "Give it plain values"
        )
        raise InputError(f"{verb} runs outside jit, vmap and grad. {instead}.")
    rows, begin = with_start(network, as_observations(data, network), start)
    network = with_noise_parameters(network, rows, noise, parameters)
    if rows.conditions:
        shared = network.scope.families.expanded(name for name in fitted if AT not in name)
        for name in (name for name in shared if name in rows.conditions):
            warn(f"{name!r} is to be fitted, so its column in the data is left out.")
        kept = {name: own for name, own in rows.conditions.items() if name not in shared}
        rows = dataclasses.replace(rows, conditions=kept)
    settings = settings_of(network, rows, parameters, initial)
    return problem_of(network, rows, noise, settings, begin, seed, threads, progress)
