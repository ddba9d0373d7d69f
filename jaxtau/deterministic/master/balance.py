"""The stationary vector of a chain in which every state leads to every other.

References:
    Grassmann, Taksar and Heyman (1985), "Regenerative analysis and steady state distributions for
        Markov chains", Operations Research 33, 1107–1116.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import csgraph, linalg

from jaxtau.errors import SimulationError
from jaxtau.memory import require_memory

_PINS = 3  # A first guess, the mode that it suggests, and one more.
_MOST_WORK = 2e10  # States × bandwidth², of which elimination does about 10⁹ a second.
_DENSE, _FEWEST_DENSE = 0.05, 200  # The share of entries, and the states, for dense factors.
_ROW_WORK = 2e4  # What a state costs besides.


def as_graph(matrix: sparse.sparray) -> sparse.csr_array:
    """With the 32-bit indices that `csgraph` needs in SciPy 1.14."""
    rows = sparse.csr_array(matrix)
    indices, pointers = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sparse.csr_array((rows.data, indices, pointers), rows.shape)


def _factored(matrix: sparse.csc_array) -> Callable[[np.ndarray, str], np.ndarray]:
    """Solves with a matrix ("N") or its transpose ("T"). Bursts make one dense."""
    n = matrix.shape[0]
    if n < _FEWEST_DENSE or matrix.nnz < _DENSE * n * n:
        return linalg.splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    require_memory(8.0 * n * n, f"The stationary law on {n:,} states", "Use summarize.")
    # The transpose's diagonal dominates its columns, so no rows are swapped, as above.
    with warnings.catch_warnings(action="ignore"):  # If it is singular, the answer is not finite.
        factors = lu_factor(matrix.toarray("C").T, overwrite_a=True)
    return lambda side, which: lu_solve(factors, side, int(which == "N"), check_finite=False)


def _pinned(flow: sparse.csr_array, pin: int) -> tuple[np.ndarray, float]:
    """The vector with 1 at one state, by sparse factors, and roughly its error.

    Rounding a state's total rate makes it lose or gain a little at each jump. So the error is that
    of a float, times the jumps that it can take to reach the pinned state.
    """
    rest, out = np.flatnonzero(np.arange(flow.shape[0]) != pin), flow.sum(1)
    matrix = sparse.csc_array(sparse.diags_array(out[rest]) - flow[rest][:, rest])
    try:
        solve = _factored(matrix)
    except RuntimeError:  # Singular to rounding.
        return np.random.default_rng(pin).random(len(out)), np.inf
    others, jumps = solve(flow[[pin]].toarray()[0, rest], "T"), solve(out[rest], "N")
    sound = np.isfinite(others).all() and jumps.min() > 0
    return np.insert(others, pin, 1), jumps.max() * np.finfo(float).eps if sound else np.inf


def _eliminated(flow: sparse.csr_array) -> np.ndarray | None:
    """By the elimination of Grassmann, Taksar and Heyman, in which nothing is subtracted.

    It is precise however rare a crossing is. None if the matrix's band is too wide.
    """
    order = csgraph.reverse_cuthill_mckee(as_graph(flow + flow.T), symmetric_mode=True)
    entries, n = sparse.coo_array(flow[order][:, order]), flow.shape[0]
    band = int(np.abs(entries.row - entries.col).max())
    if n * (band**2 + _ROW_WORK) > _MOST_WORK:
        return None
    require_memory(16.0 * n * (band + 1), f"The stationary law on {n:,} states", "Use summarize.")
    storage = np.zeros(n * (2 * band + 1))
    matrix = np.lib.stride_tricks.as_strided(storage, (n, n), (16 * band, 8))  # Its band alone.
    matrix[entries.row, entries.col] = entries.data
    logs = np.zeros(n)
    with np.errstate(all="ignore"):
        for k in range(n - 1, 0, -1):
            near = slice(max(k - band, 0), k)
            matrix[near, k] /= matrix[k, near].sum()
            matrix[near, near] += np.outer(matrix[near, k], matrix[k, near])
        for k in range(1, n):
            near = slice(max(k - band, 0), k)
            logs[k] = np.logaddexp.reduce(logs[near] + np.log(matrix[near, k]))
    return np.exp(logs - logs.max())[np.argsort(order)] if np.isfinite(logs.max()) else None


def balanced(flow: sparse.csr_array, tolerance: float) -> np.ndarray:
    """The probabilities, given the rates as (from, to) with an empty diagonal."""
    if flow.shape[0] == 1:
        return np.ones(1)
    pin = 0
    for _ in range(_PINS):
        weights, error = _pinned(flow, pin)
        if error < tolerance:
            return weights.clip(0) / weights.clip(0).sum()
        if pin == (pin := int(np.nan_to_num(np.abs(weights)).argmax())):
            break
    if (precise := _eliminated(flow)) is None:
        raise SimulationError(
            f"The stationary law on {flow.shape[0]:,} states cannot be solved to tolerance=: some "
            "of them are crossed between so rarely that rounding would decide their weights. Raise "
            "tolerance, or ask for a late time."
        )
    return precise / precise.sum()
