"""The times at which leaps end."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxtau.arrays import AnyArray, Lanes, Number, just_after
from jaxtau.expressions.lookup import unpack
from jaxtau.kernels.kernel import Kernel
from jaxtau.model.values import Values

MOST_CELLS = 2**21  # A longer mesh is not examined.
SNAP = 1e-6  # A time within this fraction of a step of a mesh point counts as that point.


def next_mesh_time(start: Array, step: Number, t: Lanes, horizon: Lanes) -> Lanes:
    """The next point of the mesh start + k·step, or the horizon if that comes first."""
    point = start + (jnp.floor((t - start) / step + SNAP) + 1) * step
    return jnp.where(horizon < point + SNAP * step, horizon, jnp.maximum(point, just_after(t)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """Given mesh times. They compare by identity, so a stepper that holds them can be hashed."""

    times: Float[AnyArray, " points"]

    def tolist(self) -> list[float]:
        """The times, as a file holds them."""
        return np.asarray(self.times).tolist()

    def __repr__(self) -> str:
        return np.array2string(np.asarray(self.times), threshold=8, separator=", ")


def corners_of(kernel: Kernel, values: Values) -> np.ndarray:
    """The times in the tables that the laws read."""
    return np.concatenate([[], *(unpack(values.named[name])[0] for name in kernel.tables)])


def mesh_of(
    step: float | Mesh, start: Number, times: np.ndarray, corners: np.ndarray
) -> np.ndarray | None:
    """The ends of a stepper's leaps, or None if there are too many to list."""
    if isinstance(step, Mesh):
        points = step.times[(start < step.times) & (step.times < times[-1])]
    elif (cells := (times[-1] - start) / step) <= MOST_CELLS:
        points = start + step * np.arange(1, cells - SNAP)
    else:
        return None
    corners = corners[(start < corners) & (corners < times[-1])]
    return np.unique(np.concatenate([[start], points, times, corners]))
