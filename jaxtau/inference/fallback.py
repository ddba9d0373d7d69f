"""A second opinion, from the exact likelihood, on a row that no sampled path has reached."""

import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxtau.errors import JaxtauError, LostProcessError, SimulationError
from jaxtau.inference.likelihoods.exact import ExactLikelihood
from jaxtau.inference.methods import Likelihood, likelihood_for
from jaxtau.inference.optimum import MissedRowError
from jaxtau.inference.problem import InferenceProblem

_STATES = 20_000  # More would keep the user waiting for what may be only an error.
_RESCUED = "No sampled path reached one of the rows, and the states are few enough to list."

Found = TypeVar("Found")


def _is_possible(problem: InferenceProblem, compiled: bool) -> bool:
    """Whether the exact likelihood is quick to find, and not zero, at the problem's guess."""
    exact = ExactLikelihood(_STATES)
    try:
        with warnings.catch_warnings(action="ignore"):
            if compiled:
                exact.surface(problem)
            return exact.evaluate(problem).value > -np.inf
    except LostProcessError:
        raise
    except JaxtauError:
        return False


def by_method(
    problem: InferenceProblem,
    method: object,
    work: Callable[[Likelihood, str], Found],
    compiled: bool = False,
) -> Found:
    """Do some `work` with the likelihood that `likelihood_for` chooses, and its reason.

    If that misses a row which is possible, the exact likelihood takes its place; or is advised, if
    the user gave the `method`.
    """
    try:
        return work(*likelihood_for(problem, method, compiled))
    except MissedRowError as error:
        if not _is_possible(problem, compiled):
            raise
        if method is not None:
            raise SimulationError(
                f"{str(error).partition('. ')[0]}, but the data are possible, and only too "
                "unlikely at these values to be reached by sampling. Use ExactLikelihood()."
            ) from None
    return work(ExactLikelihood(), _RESCUED)
