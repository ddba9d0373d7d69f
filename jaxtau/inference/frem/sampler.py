"""Choosing the number of paths for each interval's bridges."""

import numpy as np

from jaxtau.inference.frem.forward_reverse import TOO_ROUGH, ForwardReverse, IntervalMeans
from jaxtau.inference.frem.joining import TILE
from jaxtau.inference.optimum import MissedRowError

_FIRST_TILES = 4.0  # Enough for an easy interval.
_RETRY = 8  # The growth of a sample in which hardly any paths met.
# Limits on the variation found over that sought, which is noisy.
_LEAST_RATIO, _MOST_RATIO = 0.6, 3
_POWER = 1.5  # The paths needed go as that ratio to a power from 1, with few meetings, to 2.


class AdaptiveSampler:
    """Bridges whose number, in each interval, follows the coefficient of variation."""

    def __init__(self, e_step: ForwardReverse, variation: float, most_paths: int) -> None:
        self.e_step, self.variation = e_step, variation
        self.most = max(min(most_paths // TILE, e_step.tiles), 1)
        self.sizes = np.full(len(e_step.transitions.begin), min(_FIRST_TILES, self.most))

    def __call__(self, points: np.ndarray, most: float = np.inf) -> IntervalMeans:
        """(points, intervals, ...). `most` is a tighter limit on the tiles of a group."""
        most, intervals = int(min(most, self.most)), len(self.sizes)
        which, interval = np.divmod(np.arange(len(points) * intervals), intervals)
        tiles = np.ceil(self.sizes).clip(1, most).astype(int)[interval]
        todo, found = np.ones(len(tiles), bool), None
        while todo.any():
            for last_try in (False, True):
                if (now := todo & ((tiles == most) == last_try)).any():
                    groups = np.stack([which, interval, tiles], axis=1)[now]
                    new = self.e_step.sample(points, groups, last_try)
                    found = found or IntervalMeans(
                        *(np.zeros((len(now), *v.shape[1:]), v.dtype) for v in new)
                    )
                    for whole, part in zip(found, new, strict=True):
                        whole[now] = part
            assert found
            todo &= (tiles < most) & ~(found.variation < TOO_ROUGH)
            tiles = np.where(todo, np.minimum(_RETRY * tiles, most), tiles)
        assert found
        if (lost := found.log_probability == -np.inf).any():
            raise MissedRowError(
                f"No path joins {self.e_step.transitions.labels[interval[lost.argmax()]]}. They "
                "may only be too unlikely at these rates. Start from other rates, allow for errors "
                "with noise=, or else check them."
            )
        ratio = np.where(found.smoothed, _MOST_RATIO, found.variation / self.variation)
        wanted = tiles * ratio.clip(_LEAST_RATIO, _MOST_RATIO) ** _POWER
        self.sizes = np.exp(np.log(wanted).reshape(-1, intervals).mean(0)).clip(1, self.most)
        return IntervalMeans(
            *(part.reshape(len(points), intervals, *part.shape[1:]) for part in found)
        )
