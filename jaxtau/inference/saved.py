"""What the results of inference share: their data, and the way back to their problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtau.errors import InputError
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.data.observations import Observations
from jaxtau.inference.data.series import AT, settings_of
from jaxtau.inference.problem import InferenceProblem
from jaxtau.model.setup import Setup
from jaxtau.model.values import as_declared
from jaxtau.results.entries import Attribute, Conditional, Coordinate, Fields, Rebuilt, Variable
from jaxtau.results.records import method_of


def _observations(fields: Fields) -> Observations:
    parts = {name: fields[f"data.{name}"] for name in ("names", "times", "values", "paths", "rows")}
    return Observations(
        **parts,
        origin=fields["_origin"],
        _families=fields["network"].scope.families or None,
        conditions=dict(zip(fields["_conditions"], fields["_condition_values"], strict=True)),
    )


class WithData:
    """A result that has `data` and `noise`, which `DATA_ENTRIES` save."""

    data: Observations
    _origin = property(lambda self: self.data.origin)
    _conditions = property(lambda self: tuple(self.data.conditions))
    _condition_values = property(lambda self: np.array(list(self.data.conditions.values())))


def _if_conditions(entry: Variable) -> Conditional:
    return Conditional(entry, lambda result: bool(result._conditions), lambda _: ())


DATA_ENTRIES = (
    Coordinate("data.names", ("column",)),
    Variable("data.values", ("row", "column"), "observed"),
    Variable("data.times", ("row",), "row_time"),
    Variable("data.paths", ("row",), "row_path"),
    Variable("data.rows", ("row",), "row_number"),
    Conditional(Attribute("_origin", str, "origin"), lambda own: bool(own._origin), lambda _: ""),
    _if_conditions(Coordinate("_conditions", ("condition",))),
    _if_conditions(Variable("_condition_values", ("condition", "series"), "condition_value")),
    Rebuilt("data", _observations),
    Attribute("noise", tuple),
    Rebuilt("noise", lambda fields: tuple(map(method_of, fields["noise"]))),
)


def problem_behind(
    result: Any, estimates: Mapping[str, float], needs_noise: bool = True, **options: Any
) -> InferenceProblem:
    """That of a fit or a posterior, at its values. `options` are a seed, threads and progress."""
    network, data, values = result.network, result.data, result._values
    if needs_noise and any(isinstance(noise, str) for noise in result.noise):
        raise InputError(
            "Its noise is a JAX function, of which a file keeps only the name. Put that back with "
            "dataclasses.replace(result, noise=(function, ...)), one for each column."
        )
    noise = {
        name: (lambda *_: 0) if isinstance(own, str) else own
        for name, own in zip(data.names, result.noise, strict=True)
    }
    # A value that agrees with its definition was computed from it, and goes on following it.
    evaluate, drawn = evaluator(values, np.float64(result.start)), dict(network.structure.start)
    computed = {
        n
        for n, node in network.derived.items()
        if n in drawn or np.all(evaluate(node) == values[n])
    }
    named = as_declared(
        network, {n: v for n, v in values.items() if n not in {*computed, *data.conditions}}
    )
    named |= {name: value for name, value in estimates.items() if name not in data.conditions}
    given = (
        {
            n: v
            for n, v in named.items()
            if n in own or (n not in values and n.partition(AT)[0] in own)
        }
        for own in (network.parameters, network.species)
    )
    settings = settings_of(network, data, *given)
    setup = Setup.checked(network, *settings[:2], result.start, **options)
    return InferenceProblem.checked(setup, data, noise, settings.each)
