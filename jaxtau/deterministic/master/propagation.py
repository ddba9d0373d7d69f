"""Advancing a vector of probabilities in time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, linalg, sparse, stats

from jaxtau.deterministic.windows import SAMPLES
from jaxtau.errors import SimulationError

_TERMS = 400  # Matrix products in one stretch of uniformisation.
_DENSE_STATES = 2000  # Past this, a dense exponential takes too long and too much memory.
_CALL = 5000  # The fixed cost of a sparse product, in matrix entries.
_EXPONENTIAL = 20  # The cost of a dense exponential, in entries for each cubed state.
_A_SECOND = 2e8  # The entries that can be multiplied in about a second.
_SPREADS, _SPARE = 8.5, 12  # Terms past the Poisson mean, which leave a tail below rounding.
_LEAST_WEIGHT = 1e-20  # A term with less adds nothing to a sum of one.
_USUAL = 1e-10  # The least tolerance that those three serve.
_FLUSH = 16  # Products between removals of subnormal numbers.
_STIFF_JUMPS = 2000  # Of the fastest state in a stretch, past which an implicit solver is cheaper,
_FACTORABLE = 100_000  # if there are few enough states to factor their matrix.


class Constant:
    """dp/dt = Q p, by uniformisation: exp(Qt) = Σ_k Poisson(k; Λt) (I + Q/Λ)^k.

    Every term is a probability vector, so nothing cancels. A small stiff system, for which the sum
    would be long, gets a dense exponential instead. The terms that are left out of the sum weigh
    less than rounding, and less than `tolerance` to the power 1.5.
    """

    def __init__(self, generator: sparse.csr_array, span: float, tolerance: float) -> None:
        size = generator.shape[0]
        self.depth = max(1.0, np.log(tolerance) / np.log(_USUAL))  # The power of that tail.
        self.rate = max(-generator.diagonal().min(), 1e-300)
        summing = self.rate * span * (generator.nnz + _CALL)
        self.dense = (
            generator.toarray()
            if size < _DENSE_STATES and summing > _EXPONENTIAL * size**3
            else None
        )
        self.jump = sparse.csr_array(sparse.eye_array(size) + generator / self.rate)
        self._exponential: tuple[float, Any] = (-1.0, None)

    def stretch(self, t: float, end: float) -> float:
        """How far to go at once: about a second's work."""
        terms = max(_TERMS, _A_SECOND / (self.jump.nnz + _CALL))
        soonest = np.nextafter(t, np.inf)
        return end if self.dense is not None else min(end, max(t + terms / self.rate, soonest))

    def __call__(self, p: np.ndarray, t: float, end: float) -> np.ndarray:
        if self.dense is not None:
            if not np.isclose(self._exponential[0], end - t, rtol=1e-13, atol=0):
                self._exponential = end - t, linalg.expm(self.dense * (end - t))
            return np.maximum(self._exponential[1] @ p, 0)
        mean = self.rate * (end - t)
        terms = mean + _SPREADS * np.sqrt(self.depth * mean) + self.depth * _SPARE
        weights = stats.poisson.pmf(np.arange(int(terms)), mean)
        weights /= weights.sum()
        result = np.zeros_like(p)
        for k, weight in enumerate(weights):
            if weight > _LEAST_WEIGHT**self.depth:
                result += weight * p
            p = self.jump @ p
            if k % _FLUSH == 0:
                p[p < 1e-100] = 0  # Subnormal numbers would slow every product.
        return result


class Varying:
    """dp/dt = Q(t) p, by SciPy's solvers: an explicit one, unless the stretch is stiff."""

    def __init__(
        self,
        generator: Callable[[float], Any],
        flow: Callable[[float, np.ndarray], np.ndarray],
        window: Callable[[float, float], float],
        tolerance: float,
    ) -> None:
        self.generator, self.flow, self.stretch, self.tolerance = generator, flow, window, tolerance

    def __call__(self, p: np.ndarray, t: float, end: float) -> np.ndarray:
        fastest = max(-self.generator(time).diagonal().min() for time in np.linspace(t, end, 3))
        stiff = fastest * (end - t) > _STIFF_JUMPS and len(p) < _FACTORABLE
        options = {"method": "BDF", "jac": lambda t, _: self.generator(t)} if stiff else {}
        solution = integrate.solve_ivp(
            self.flow,
            (t, end),
            p,
            t_eval=[end],
            max_step=(end - t) / SAMPLES,
            rtol=max(self.tolerance, 1e-12),
            atol=self.tolerance / len(p),
            **options,
        )
        if not solution.success:
            raise SimulationError(f"The master equation failed after t = {t:g}: {solution.message}")
        return np.maximum(solution.y[:, -1], 0)
