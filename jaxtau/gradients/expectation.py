"""An expectation as a JAX function of the parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxtau.arrays import AnyArray, Named, Seed, is_traced, under_jit, whole_number
from jaxtau.cluster.devices import on_accelerator
from jaxtau.engine.outcome import failure_of
from jaxtau.engine.outputs import warn_of_leaps
from jaxtau.engine.request import DEFAULT_MAX_STEPS
from jaxtau.errors import InputError, SimulationError
from jaxtau.estimators.quantities import Answer, Asked, Quantities
from jaxtau.gradients.advice import count_advice, table_advice
from jaxtau.gradients.dependence import dependence
from jaxtau.gradients.means import Means, MeansProgram, means
from jaxtau.kernels.derivatives import Points, all_at_once, one_by_one, split_traced, with_jacobian
from jaxtau.kernels.kernel import kernel_of
from jaxtau.model.indexed.overrides import most_specific_last
from jaxtau.model.network import Network
from jaxtau.model.setup import Overrides, Setup
from jaxtau.random.bits import MAX_PATHS, seed_word
from jaxtau.results.lookup import ByName
from jaxtau.settings import lenient, wide
from jaxtau.steppers import resolve_stepper
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.leaps.aliasing import warn_of_aliasing

_NAMED = ("parameters", "initial")
_FIRST_ONLY = (
    "expectation has first derivatives only. For a second one, take the difference of its gradient "
    "at two nearby points, with many paths."
)


def _sources(network: Network, given: Named, keys: Sequence[str]) -> dict[str, tuple[str, int]]:
    """For each parameter that some keys of `parameters=` set: its key, and its place there."""
    targets = {key: network.scope.families.select(key) for key in given}
    sources = {}
    for key in most_specific_last(targets):
        for k, name in enumerate(own.elements if (own := targets[key]) else [key]):
            sources[name] = key, k if np.ndim(given[key]) else 0
    return {name: source for name, source in sources.items() if source[0] in keys}


def _require_parameter(network: Network, place: Sequence[Any]) -> None:
    """Refuse a derivative in anything but a whole entry of `parameters=`, given its key path."""
    kind, name = place[0].key, place[1].key if len(place) > 1 and place[0].key in _NAMED else ""
    if kind == "initial":
        raise InputError(f"expectation has no derivative in initial=. {count_advice(name)}")
    if kind != "parameters":
        raise InputError(
            f"expectation has no derivative in {kind}=. Take the difference of its values at two "
            "nearby times, with many paths."
        )
    if not set(network.scope.families.expanded([name])).isdisjoint(network.scope.tables):
        raise InputError(
            f"expectation has no derivative in the table {name!r}. {table_advice(name)}"
        )
    if len(place) > 2:
        raise InputError(
            f"expectation has derivatives in whole entries of parameters=, and {name!r} is given "
            "in pieces. Pass it as one array, such as jnp.stack makes."
        )


@lenient()
def expectation(
    network: Network,
    quantity: Asked,
    times: ArrayLike,
    *,
    paths: int,
    seed: Seed,
    method: Stepper | str | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    start: float = 0.0,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> Any:
    """An unbiased estimate of a quantity's mean, whose derivative in `parameters` is unbiased too.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. The value and the derivative both use the
    adjoint control variate, and the derivative is a likelihood ratio. Under a transformation, a
    failed path makes the result NaN, and a rate of zero makes its derivative NaN.

    Args:
        network, quantity, times: as for `estimate`. The result is shaped as its value is.
        paths: how many to average; at least 2.
        seed: an integer or a JAX key. Give each step of an optimiser a new one.
        method: an exact stepper, or `Euler`, for which the mean is that of its leaps.
        parameters, initial, start, max_steps: as for `simulate`, with one value each.
    """
    setup = Setup.checked(network, parameters, initial, start, seed)
    network = setup.network
    quantities = Quantities.checked(network, quantity, times)
    # By default `Direct`: every propensity is read at every step, so `Rejection` gains nothing.
    stepper = resolve_stepper(method)
    if not stepper.trackable:
        raise InputError(f"expectation takes a built-in exact stepper or Euler, not {stepper}.")
    paths = whole_number(paths, "paths", 2, MAX_PATHS)
    max_steps = whole_number(max_steps, "max_steps")
    with wide():  # Checks whatever is not traced.
        grid, word = setup.checked_times(times), seed_word(seed)
    given = setup.given | {"times": times, "seed": word}
    leaves, rebuild = split_traced(given)
    places = [path for path, leaf in jax.tree.leaves_with_path(given) if is_traced(leaf)]

    accelerated = on_accelerator()

    def shaped(columns: AnyArray) -> Answer:
        answer = quantities.shaped(columns)
        return answer.within(network.scope.families) if isinstance(answer, ByName) else answer

    def run(
        leaves: list[Any], points: Points, wrt: tuple[str, ...] = ()
    ) -> tuple[Means, MeansProgram]:
        arguments = rebuild(leaves)
        times = arguments.pop("times")
        now = Setup.checked(network, **arguments)
        values, grid = now.values, now.checked_times(times)
        depends = dependence(network, wrt, now.overridden) if wrt else None
        if depends:
            depends.require_smooth(quantities.nodes)
            if not stepper.exact and any(score.firings for score in depends.terms.scores):
                raise InputError(
                    f"{stepper} adds up a reaction's draws, so it has no derivative in their "
                    "arguments. Use an exact method."
                )
        program = MeansProgram(
            depends.network if depends else network,
            quantities.nodes,
            paths,
            max_steps,
            depends,
            points.size if accelerated else None,
        )
        named = (depends.values(values) if depends else values).named
        return means(program, stepper, now.seed, grid, now.start, named), program

    def linearise(leaves: list[Any], varied: list[int], points: Points) -> tuple[Any, Any]:
        for i in varied:
            _require_parameter(network, places[i])
        keys, given = [places[i][1].key for i in varied], rebuild(leaves)["parameters"]
        sources = _sources(network, given, keys)
        found, program = run(leaves, points, tuple(sources))
        assert program.dependence and found.jacobian is not None
        blocks = program.dependence.unflatten(found.jacobian)

        def block(key: str) -> Array:
            if not network.scope.families.select(key):
                return blocks[key]
            flat = jnp.zeros((len(found.value), np.size(given[key])))
            for name, (owner, place) in sources.items():
                flat = flat.at[:, place].add(blocks[name]) if owner == key else flat
            return flat.reshape(-1, *np.shape(given[key]))

        return found.value, tuple(map(block, keys))

    if leaves or under_jit():
        mappable = all_at_once if accelerated else one_by_one
        return shaped(
            with_jacobian(
                lambda *given: run(*given)[0].value, linearise, leaves, mappable, _FIRST_ONLY
            )
        )
    with wide():
        found = jax.tree.map(np.asarray, run([], Points())[0])
    if found.failed >= 0:
        raise failure_of(network, int(found.failed), found.outcome)
    if not np.isfinite(found.value).all():
        raise SimulationError("A quantity is NaN or infinite on some path, so it has no mean.")
    warn_of_leaps(stepper, paths, found.faults)
    warn_of_aliasing(kernel_of(network), stepper, setup.values, setup.start, grid)
    return shaped(found.value)
