"""Levels whose samples are the means of groups of leaping paths, which share out Sobol' points.

Each group has a random shift of its own. So the means are unbiased and independent, and their
spread gives the error as any sample's does. That is randomised quasi-Monte Carlo.
"""

import dataclasses
import math
from dataclasses import replace
from types import ModuleType

import jax

from jaxtau.arrays import AnyArray, static
from jaxtau.engine.chunks import Outputs
from jaxtau.estimators.levels.level import Level, pilot_level
from jaxtau.estimators.levels.simulated import Reader, Simulated
from jaxtau.estimators.state import EstimatorState
from jaxtau.random.nets import MOST_POINTS, sobol_net

_FEWEST_POINTS = 16  # Fewer gain too little to make up for the pilot that is set aside.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _GroupMeans:
    """The means of what a reader gives."""

    reader: Reader
    group: int = static()

    @property
    def width(self) -> int:
        return self.reader.width

    def __call__(self, xp: ModuleType, *outputs: Outputs) -> tuple[AnyArray, AnyArray | None]:
        def means(rows: AnyArray) -> AnyArray:
            return rows.reshape(*rows.shape[:-1], -1, self.group).mean(-1)

        values, controls = self.reader(xp, *outputs)
        return means(values), None if controls is None else means(controls)


def stratified(level: Level, most: float, state: EstimatorState) -> Level:
    """A level piloted anew with groups of at `most` so many paths, if it can have them."""
    source = level.source
    if not (isinstance(source, Simulated) and source.requests[0].net) or most < _FEWEST_POINTS:
        return level
    group, (request,) = 2 ** int(math.log2(min(most, MOST_POINTS))), source.requests
    setup = request.setup.replace(seed=state.seeds.spawn())
    request = replace(request, setup=setup, group=group, net=sobol_net(group))
    source = Simulated((request,), _GroupMeans(source.reader, group))
    new = pilot_level(
        f"{level.label}, Sobol", level.step, source, level.unseen / group, level.coefficients
    )
    state.set_aside([level])
    return replace(new, group=group, rare=level.rare, dual_bias=level.dual_bias)
