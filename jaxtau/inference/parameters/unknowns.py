"""The values to fit, from `wrt=` and `bounds=` or from priors."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxtau.arrays import as_floats
from jaxtau.errors import InputError, unknown_name
from jaxtau.gradients.dependence import checked_wrt
from jaxtau.inference.data.observations import Observations
from jaxtau.inference.data.series import AT
from jaxtau.inference.parameters.coordinates import Coordinates
from jaxtau.inference.parameters.roles import Roles
from jaxtau.model.network import Network

Bounds = tuple[float, float]

_INSIDE = 0.05  # The share of a range by which a guess at its end is moved in.
_RESOLVED = 0.5  # A standard error below which the data tell a whole value from its neighbours.
_MOST_SEPARATE = 100  # Values of one name, one for each series. Each costs as a parameter does.


class Unknown(NamedTuple):
    """One fitted value: of a parameter or a species, in one `series` or else in all."""

    label: str
    target: str
    series: int | None = None


class Unknowns(NamedTuple):
    """All of them, with their coordinates and the values to start from."""

    each: tuple[Unknown, ...] = ()
    coordinates: Coordinates = Coordinates.plain(0)
    guesses: np.ndarray = np.zeros(0)

    @property
    def targets(self) -> tuple[str, ...]:
        """The network's names that they set."""
        return tuple(dict.fromkeys(own.target for own in self.each))

    def beside(self, k: int, values: np.ndarray) -> dict[str, np.ndarray]:
        """Some values in rows, by the names that they set where unknown `k` applies."""
        series = self.each[k].series or 0
        pairs = zip(self.each, values.T, strict=True)
        return {own.target: column for own, column in pairs if own.series in (None, series)}

    def pick(self, index: list[int]) -> "Unknowns":
        """Some of them."""
        each = tuple(self.each[i] for i in index)
        return Unknowns(each, self.coordinates.pick(index), self.guesses[index])


def names_of(given: object) -> list[str]:
    """Those in `wrt=`, which may be a single one."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(map(str, given if several else [given]))  # type: ignore[call-overload]


def named_unknowns(
    network: Network, data: Observations, varied: Iterable[str], names: Iterable[str], where: str
) -> list[Unknown]:
    """Those that some names stand for. One that is `varied` between series is fitted in each."""
    found, labels, varied = [], data.labels, set(varied)
    for text in map(str, names):
        name, at, label = (text, "", "") if text in network.scope.names else text.partition(AT)
        if at and label not in labels:
            raise unknown_name("path", label, labels, where)
        for target in network.scope.families.expanded([name], where):
            _require_fittable(network, target, where)
            if at:
                found.append(Unknown(f"{target}{AT}{label}", target, labels.index(label)))

            elif target not in varied:
                found.append(Unknown(target, target))
            elif len(labels) > _MOST_SEPARATE:
                raise InputError(
                    f"{target!r} would be fitted for each of {len(labels):,} paths, and the limit "
                    f"is {_MOST_SEPARATE}. Draw it from a law, and fit the parameters of that."
                )
            else:
                found += [Unknown(f"{target}{AT}{own}", target, i) for i, own in enumerate(labels)]
    return list(dict.fromkeys(found))


def _require_fittable(network: Network, name: str, where: str) -> None:
    if name in network.species and name not in dict(network.structure.start):
        return
    if name in dict(network.structure.start):
        raise InputError(
            f"{name!r} in {where} is drawn for each path. Vary a parameter of its law instead."
        )
    if name not in network.parameters:
        raise network.scope.unknown(
            "parameter", name, [*network.parameters, *network.species], where
        )
    checked_wrt(network, name)
    if network.scope.parameters[name]:
        raise InputError(
            f"{name!r} is an array, and only numbers are fitted. Declare it with dimensions, as "
            f"{name}[i], or leave it out of {where}."
        )


def by_unknown(
    network: Network, unknowns: Iterable[Unknown], given: object, where: str
) -> dict[Unknown, object]:
    """What a mapping gives each: by its label, or else its name, its part of a family, or that."""
    if not isinstance(given, Mapping):
        raise InputError(f"{where} must be a mapping from names, not {given!r:.80}.")
    unknowns, found = list(unknowns), dict[Unknown, object]()
    families = network.scope.families
    covered = {
        key: {key} if AT in key else set(families.expanded([key], where)) for key in map(str, given)
    }
    for key in sorted(covered, key=lambda key: (AT in key, -len(covered[key]))):
        own = [each for each in unknowns if covered[key] & {each.label, each.target}]
        if not own:
            raise unknown_name("fitted name", key, [each.label for each in unknowns], where)
        found |= dict.fromkeys(own, given[key])
    return found


def checked_bounds(pair: object, label: str) -> Bounds:
    """One entry of `bounds=`, in which None stands for no bound."""
    if isinstance(pair, list | tuple) and len(pair) == 2:
        pair = [-math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]]
    ends = as_floats(pair, f"{label!r} in bounds=")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"{label!r} in bounds= must be a pair (low, high), not {pair!r:.80}.")
    return float(ends[0]), float(ends[1])


def too_coarse(roles: Roles, unknowns: Unknowns, errors: np.ndarray) -> Iterator[str]:
    """The faults of values that were taken as whole, though fractions of them give whole counts."""
    for own, whole, error in zip(unknowns.each, unknowns.coordinates.whole, errors, strict=True):
        if whole and error < _RESOLVED and (stride := roles.stride(own.target)) > 1:
            yield (
                f"{own.label} sets a count, so it took only whole values, but those move the count "
                f"by {stride:,} and the data can tell finer ones. Fit the count itself"
            )


def usual_bounds(roles: Roles, name: str, guess: float) -> Bounds:
    """Those of a fit. A value is positive, unless the model or its guess shows otherwise."""
    low, high = roles.limits(name)
    return (low if guess <= 0 or roles.takes_any_sign(name) else 0), high


def bounded(
    roles: Roles,
    each: list[Unknown],
    bounds: list[Bounds],
    guesses: list[float],
    discrete: Sequence[bool] | bool = False,
) -> Unknowns:
    """With coordinates for their bounds, and guesses strictly inside. Counts are `discrete` too."""
    whole = np.array([roles.is_count(own.target) for own in each], bool)
    counts, whole = whole, whole | discrete
    low, high = np.array(bounds, float).T
    low = np.where(whole, np.ceil(np.where(counts, low.clip(0), low)) - 0.5, low)
    high = np.where(whole, np.floor(high) + 0.5, high)
    values, width = np.array(guesses, float), high - low
    if (ends := (width < np.inf) & ((values == low) | (values == high))).any():
        values[ends] += (_INSIDE * width * np.where(values == low, 1, -1))[ends]
    for own, value, a, b in zip(each, values, low, high, strict=True):
        if value == a == 0:
            raise InputError(
                f"{own.label!r} starts at zero, and is fitted by its logarithm. Give it a guess in "
                "parameters=, or leave it out of wrt=."
            )
        if not a < value < b:
            raise InputError(
                f"{own.label!r} starts at {value:g}, which is not between its bounds, {a:g} and "
                f"{b:g}. Give it another guess, or other bounds=."
            )
    free = (low == -np.inf) & (high == np.inf)
    scales = [
        roles.scale(own.target) if is_free else 1.0 for own, is_free in zip(each, free, strict=True)
    ]
    return Unknowns(tuple(each), Coordinates(low, high, np.array(scales), whole), values)
