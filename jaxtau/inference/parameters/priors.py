"""Priors, as densities of the unknowns' coordinates."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtau.arrays import AnyArray, Scalar
from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import fact, law_of
from jaxtau.expressions.laws.table import LAWS
from jaxtau.expressions.operations import evaluator
from jaxtau.inference.parameters.roles import Roles
from jaxtau.inference.parameters.unknowns import Unknown, bounded
from jaxtau.model.reaction import to_node
from jaxtau.settings import wide

REACH, _CELLS = 30.0, 6000  # Of the grid on each side of a guess, in log θ; and its cells in all.
_SPLINE_ERROR = 1e-3  # In the log density, at most, wherever that is
_RELEVANT = 1e4  # within this of its peak.
_MASS_GRID, _ONE = (1e-9, 1e12, 2000), 1.01  # Distances at which a mass is summed, and its limit.
_WHOLE_REMEDY = (
    "A discrete prior must be on whole numbers. Put one on a parameter n, and let the value follow "
    "from it, as in parameters={'k': 'n / 2'}."
)


class Prior(NamedTuple):
    """That of one value. `whole` says that `log_density` is a mass on whole numbers."""

    log_density: Callable[[np.ndarray], Any]
    low: float
    high: float
    whole: bool
    text: str


def _frozen(text: str, where: str) -> Any:
    """The SciPy distribution for a law in text."""
    from scipy import stats  # SciPy is slow to import.

    node, evaluate = to_node(text, where), evaluator({}, np.float64(0))
    if node.op != "draw" or ex.names_in(node) or node.timed or any(a.drawn for a in node.args):
        raise InputError(
            f"{where} must be one law of plain numbers, such as lognormal(0, 1), not {text!r}. The "
            f"laws are {', '.join(LAWS)}."
        )
    law = law_of(node)
    if not (evaluate(fact(node, law.valid)) and evaluate(fact(node, law.variance)) > 0):
        raise InputError(
            f"{where} is {text}, which needs {law.rule}, and some spread. To fix a value, put it "
            "in parameters=."
        )
    makers: dict[str, Callable[..., Any]] = {
        "binomial": lambda n, p: stats.binom(round(n), p),
        "poisson": stats.poisson,
        "geometric": lambda mean: stats.nbinom(1, 1 / (1 + mean)),
        "negative_binomial": lambda mean, size: stats.nbinom(size, size / (size + mean)),
        "uniform": lambda low, high: stats.uniform(low, high - low),
        "normal": stats.norm,
        "lognormal": lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu)),
        "exponential": lambda mean: stats.expon(scale=mean),
        "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
        "beta": stats.beta,
    }
    return makers[node.value[0]](*(float(evaluate(argument)) for argument in node.args))


def _is_whole(given: object) -> bool:
    return bool(getattr(getattr(given, "support", None), "is_discrete", False))


def _ends(given: Any, where: str) -> np.ndarray:
    """Those of an object's `support`. NumPyro's transformed law forgets those of its base."""
    support = getattr(given, "support", None)
    support = getattr(support, "base_constraint", support)
    ends = np.array(
        [getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)], float
    )
    if type(given).__name__ != "TransformedDistribution" or not hasattr(given, "transforms"):
        return ends
    if _is_whole(given.base_dist):
        raise InputError(f"{where} transforms a discrete law. {_WHOLE_REMEDY}")
    moved = _ends(given.base_dist, where)
    with wide():
        for transform in given.transforms:
            moved = np.sort(transform(moved))
    return ends if np.isnan(moved).any() else moved.clip(*ends)


def _least_mass(prior: Prior) -> float:
    """The area of the rectangles under a density, on a grid that is finest near its ends and 0."""
    sizes = np.geomspace(*_MASS_GRID)
    values = np.unique(
        [end + sign * sizes for end in (prior.low, 0, prior.high) for sign in (-1, 1)]
    )
    values = values[(values > prior.low) & (values < prior.high)]
    with np.errstate(all="ignore"):
        heights = np.exp(np.nan_to_num(prior.log_density(values), nan=-np.inf))
        if np.isin(heights, (0, 1)).all():  # A flat prior, which is improper on purpose.
            return 0.0
        return float(np.minimum(heights[1:], heights[:-1]) @ np.diff(values))


def _from_log_prob(given: Any, where: str) -> Prior:
    """From an object such as NumPyro's. With no `support`, it is taken to have no bounds."""
    support, whole = getattr(given, "support", None), _is_whole(given)
    shaped = any(getattr(given, name, None) for name in ("batch_shape", "event_shape"))
    if shaped or np.size(getattr(support, "lower_bound", 0)) > 1:
        raise InputError(f"{where} must be the law of one number. Give each element its own.")
    low, high = map(float, _ends(given, where))

    def log_density(values: np.ndarray) -> np.ndarray:
        points = values.clip(low, high).astype(np.int64) if whole else values  # It may be an index.
        with wide(), warnings.catch_warnings(action="ignore"):  # Of values that round to a bound.
            inside = support(values) if callable(support) else np.ones(values.shape, bool)
            return np.where(inside, given.log_prob(points), -np.inf)

    prior = Prior(log_density, low, high, whole, type(given).__name__)
    # A law that can be sampled has a mass of one, unless log_prob goes on past its true ends.
    if hasattr(given, "sample") and support is not None and not whole and _least_mass(prior) > _ONE:
        raise InputError(
            f"{where} has a mass of more than one from {low:g} to {high:g}, so its log_prob must "
            "be wrong where the law has no weight. Build it and its parts with validate_args=True, "
            "or use a SciPy distribution."
        )
    return prior


def prior_of(given: object, label: str) -> Prior:
    """From a law in text, a frozen SciPy distribution, or an object with `log_prob`."""
    where = f"The prior of {label!r}"
    law: Any = _frozen(given, where) if isinstance(given, str) else given
    if hasattr(law, "log_prob"):
        return _from_log_prob(law, where)
    if not hasattr(law, "support") or (not hasattr(law, "logpdf") and not hasattr(law, "logpmf")):
        raise InputError(
            f"{where} must be a law such as 'lognormal(0, 1)', a frozen SciPy distribution, or an "
            f"object with log_prob, not {given!r:.80}."
        )
    whole = not hasattr(law, "logpdf") or "Discrete" in str(type(law).__mro__)
    try:
        low, high = map(float, law.support())
    except TypeError:
        raise InputError(
            f"{where} must be frozen with one number for each argument, as in "
            "scipy.stats.gamma(2, scale=3)."
        ) from None
    if not low < high:
        raise InputError(f"{where} has arguments outside their range. Correct them.")
    listed = getattr(getattr(law, "dist", law), "xk", ())  # The values of an `rv_discrete`.
    if whole and any(np.floor(value) != value for value in (low, high, *np.diff(listed))):
        raise InputError(f"{where} has weight on fractions. {_WHOLE_REMEDY}")
    name = getattr(getattr(law, "dist", None), "name", None)
    arguments = [
        *map(str, getattr(law, "args", ())),
        *(f"{k}={v}" for k, v in getattr(law, "kwds", {}).items()),
    ]
    text = (
        given
        if isinstance(given, str)
        else f"scipy.stats.{name}({', '.join(arguments)})"
        if name
        else str(law)
    )
    return Prior(law.logpmf if whole else law.logpdf, low, high, whole, text)


class Spline(NamedTuple):
    """The log density of each coordinate on an even grid, which gives any prior a gradient."""

    first: Float[AnyArray, " values"]
    coefficients: Float[AnyArray, "values cells 4"]

    def __call__(self, point: Array) -> Scalar:
        place = (point - self.first) * (_CELLS / (2 * REACH))
        cell = jnp.floor(place).clip(0, _CELLS - 1)
        own = jnp.asarray(self.coefficients)[jnp.arange(len(point)), cell.astype(int)]
        logs = jnp.polyval(own.T, place - cell)
        return logs.sum() + jnp.where(((place >= 0) & (place <= _CELLS)).all(), 0, -jnp.inf)


class Priors:
    """The joint prior of some unknowns, within the range in which the model has a meaning.

    Attributes:
        unknowns: those, each starting from its prior's median if its guess has no prior density.
    """

    def __init__(self, roles: Roles, given: dict[Unknown, object], guesses: list[float]) -> None:
        self.each = [prior_of(prior, own.label) for own, prior in given.items()]
        bounds, inside = [], []
        for own, prior, guess in zip(given, self.each, guesses, strict=True):
            least, most = roles.limits(own.target)
            low, high = max(prior.low, least), min(prior.high, most)
            whole = prior.whole or roles.is_count(own.target)
            if not (np.ceil(low) <= high if whole else low < high):
                raise InputError(
                    f"The prior of {own.label!r}, {prior.text}, has no weight from {least:g} to "
                    f"{most:g}, where the model needs it. Give it another."
                )
            near = (
                (low + high) / 2
                if high - low < np.inf
                else low + max(abs(low), 1)
                if low > -np.inf
                else high - max(abs(high), 1)
            )
            fits = low <= guess <= high if whole else low < guess < high
            bounds.append((low, high))
            inside.append(
                guess
                if fits
                else np.clip(round(near), np.ceil(low), np.floor(high))
                if whole
                else near
            )
        unknowns = bounded(roles, list(given), bounds, inside, [prior.whole for prior in self.each])
        self.coordinates, first = unknowns.coordinates, unknowns.coordinates.point(unknowns.guesses)
        self.centre = np.where(np.isfinite(np.diff(bounds)[:, 0]), 0, first)
        self._edges = self.centre + np.linspace(-REACH, REACH, _CELLS + 1)[:, None]
        self._middles = self._logs((self._edges[1:] + self._edges[:-1]) / 2)
        for own in np.compress(self._middles.max(0) == -np.inf, [own.label for own in given]):
            raise InputError(
                f"The prior of {own} has no density near its guess. Give another guess in "
                "parameters=."
            )
        weights = np.exp(self._middles - self._middles.max(0))
        self._masses = weights / weights.sum(0)
        medians = (
            self._edges[(self._masses.cumsum(0) < 0.5).sum(0), np.arange(len(first))]
            + REACH / _CELLS
        )
        kept = (unknowns.guesses == guesses) & np.isfinite(self._logs(first))
        self.unknowns = unknowns._replace(
            guesses=np.where(kept, guesses, self.coordinates.values(medians))
        )

    def _logs(self, points: np.ndarray) -> np.ndarray:
        """The log density of each coordinate."""
        values = np.moveaxis(self.coordinates.values(points), -1, 0)
        with np.errstate(all="ignore"):
            logs = np.stack(
                [
                    prior.log_density(np.asarray(v))
                    for prior, v in zip(self.each, values, strict=True)
                ],
                -1,
            )
            logs = logs + np.log(np.abs(self.coordinates.slopes(points)))
        return np.where(
            np.isfinite(logs) & (np.abs(points - self.centre) <= REACH + 1e-9), logs, -np.inf
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """That of some points, up to a constant."""
        return self._logs(points).sum(-1)

    def draw(self, generator: np.random.Generator, size: int) -> np.ndarray:
        """Points from nearly the prior: a density that is constant in each cell of the grid."""
        cells = np.stack([generator.choice(_CELLS, size, p=own) for own in self._masses.T], 1)
        return self._edges[0] + (cells + generator.random(cells.shape)) * (2 * REACH / _CELLS)

    def log_drawn(self, points: np.ndarray) -> np.ndarray:
        """The log density of `draw`."""
        cells = np.floor((points - self._edges[0]) * (_CELLS / (2 * REACH))).astype(int)
        masses = self._masses[cells.clip(0, _CELLS - 1), np.arange(points.shape[1])]
        with np.errstate(divide="ignore"):
            return np.log(masses * ((cells >= 0) & (cells < _CELLS)) * (_CELLS / (2 * REACH))).sum(
                1
            )

    def spline(self) -> Spline | None:
        """The log density for JAX; or None if it has steps, which a gradient cannot follow."""
        from scipy.interpolate import CubicSpline

        tables = []
        for logs, middles in zip(self._logs(self._edges).T, self._middles.T, strict=True):
            near = np.flatnonzero(logs > logs.max() - 100 * _RELEVANT)
            if len(near) < 4 or np.ptp(near) >= len(near):
                return None
            spline, cells = CubicSpline(near, logs[near]), near[:-1]
            # Near a bound, a value's own rounding shows. Hardly any of the mass is there.
            relevant = (middles[cells] > logs.max() - _RELEVANT) & (
                np.abs(cells - _CELLS / 2) < _CELLS / 3
            )
            if (
                np.abs(spline(cells + 0.5) - middles[cells])[relevant].max(initial=0)
                > _SPLINE_ERROR
            ):
                return None
            tables.append(np.tile([0, 0, 0, -np.inf], (_CELLS, 1)))
            tables[-1][cells] = spline.c.T
        return None if self.coordinates.whole.any() else Spline(self._edges[0], np.array(tables))
