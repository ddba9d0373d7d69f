"""The paths that a sample may lack, and what they add to its variance."""

from typing import NamedTuple

import numpy as np

_SEEN = 10  # Once a sample is expected to hold this many such paths, it counts for half.


class RarePaths(NamedTuple):
    """The probing paths on which a rare reaction fired. Arrays broadcast to (columns, paths).

    Attributes:
        weight: the probability that each stands for.
        chance: that of its rarest reaction.
        effect: how far it moved each column.
        dormant: for each column, the most that waking a reaction or an event moved it.
        usual: each column on the network's own paths.
        reactions: which are rare and can act on a quantity, in the network's order.
        culprit: the label of the one that matters most.
        work: the steps taken to find all this.
    """

    weight: np.ndarray
    chance: np.ndarray
    effect: np.ndarray
    dormant: np.ndarray
    usual: np.ndarray
    reactions: np.ndarray
    culprit: str
    work: float

    def variance(self, z: float, paths: float) -> np.ndarray:
        """What to add to the variance of a sample of some paths, for those that it may lack.

        That is their own variance. If they are too rare for any to be expected, their whole
        contribution to the mean is less, and twice that is allowed for instead.
        """
        share = self.weight / (1 + paths * self.chance / _SEEN)
        whole = paths * (2 * (share * self.effect).sum(-1) / z) ** 2
        return np.minimum((share * self.effect**2).sum(-1), whole)

    def joined(self, other: "RarePaths") -> "RarePaths":
        """`other`, with these paths too."""
        return other._replace(
            weight=np.concatenate([self.weight, other.weight], -1),
            chance=np.concatenate([self.chance, other.chance], -1),
            effect=np.concatenate([self.effect, other.effect], -1),
            dormant=np.maximum(self.dormant, other.dormant),
        )


class HeavyWeights(NamedTuple):
    """The samples of importance sampling by their size, from the smallest.

    Attributes:
        chance, mean: the probability of each size, and what it adds to the mean.
        scale: for each column, the factor on the square of a sample.
    """

    chance: np.ndarray
    mean: np.ndarray
    scale: np.ndarray | float = 1.0
    dormant: float = 0.0
    culprit: str = "heaviest weight"

    def variance(self, z: float, paths: float) -> np.ndarray:
        """As for `RarePaths`, with the sizes too rare to be expected allowed for as a bias."""
        lacking = self.mean / (1 + paths * np.cumsum(self.chance[::-1])[::-1] / _SEEN)
        below = np.cumsum(np.append(0, lacking * self.mean / self.chance))
        above = np.append(np.cumsum(lacking[::-1])[::-1], 0)
        return self.scale * np.min(below + paths * (2 * above / z) ** 2, keepdims=True)
