"""Choosing the number of paths for each interval's bridges."""

import numpy as np

from jaxtau.errors import SimulationError
from jaxtau.inference.bridges import TOO_ROUGH, Bridged, Bridges
from jaxtau.inference.joining import TILE


class Sampler:
    """Bridges whose number, in each interval, follows the coefficient of variation."""

    def __init__(self, bridges: Bridges, variation: float, most_paths: int) -> None:
        self.bridges, self.variation = bridges, variation
        self.most = max(min(most_paths // TILE, bridges.tiles), 1)
        self.sizes = np.full(len(bridges.transitions.begin), min(4.0, self.most))

    def __call__(self, points: np.ndarray, most: float = np.inf) -> Bridged:
        """(points, intervals, ...). `most` is a tighter limit on the tiles of a group."""
        most, intervals = int(min(most, self.most)), len(self.sizes)
        which, interval = np.divmod(np.arange(len(points) * intervals), intervals)
        tiles = np.ceil(self.sizes).clip(1, most).astype(int)[interval]
        todo, found = np.ones(len(tiles), bool), None
        while todo.any():
            for last_try in (False, True):
                if (now := todo & ((tiles == most) == last_try)).any():
                    groups = np.stack([which, interval, tiles], axis=1)[now]
                    new = self.bridges.sample(points, groups, last_try)
                    found = found or Bridged(
                        *(np.zeros((len(now), *v.shape[1:]), v.dtype) for v in new)
                    )
                    for whole, part in zip(found, new, strict=True):
                        whole[now] = part
            assert found
            todo &= (tiles < most) & ~(found.variation < TOO_ROUGH)
            tiles = np.where(todo, np.minimum(8 * tiles, most), tiles)
        assert found
        if (lost := found.log_probability == -np.inf).any():
            raise SimulationError(
                f"No path joins {self.bridges.transitions.labels[interval[lost.argmax()]]}. Check "
                "them, start from other rates, or allow for errors with noise=."
            )
        wanted = (
            tiles
            * np.where(found.smoothed, 4, found.variation / self.variation).clip(0.6, 3) ** 1.5
        )
        self.sizes = np.exp(np.log(wanted).reshape(-1, intervals).mean(0)).clip(1, self.most)
        return Bridged(*(part.reshape(len(points), intervals, *part.shape[1:]) for part in found))
