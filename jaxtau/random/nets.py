"""Sobol' points, for paths that are to cover their draws evenly.

References:
    Beentjes and Baker (2019), "Quasi-Monte Carlo methods applied to tau-leaping in stochastic
        biological systems", Bulletin of Mathematical Biology 81, 2931–2959.
"""

import functools

import numpy as np

from jaxtau.random.bits import Net

MOST_POINTS = 1024
_DIMENSIONS = 512  # A path's first draws matter most, and the table should stay within the cache.


@functools.cache
def sobol_net(group: int) -> Net:
    """The net for groups of so many paths, a power of 2. Groups of one are independent."""
    points = np.zeros((_DIMENSIONS, MOST_POINTS), np.uint16)
    if group > 1:
        from scipy.stats import qmc  # It is slow to import.

        points[:, :group] = qmc.Sobol(_DIMENSIONS, scramble=False).random(group).T * 2**16
    return Net(points, np.uint64(group - 1))
