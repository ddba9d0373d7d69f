"""The paths that a sample may lack, and what they add to its variance."""

from typing import NamedTuple

import numpy as np

from jaxtau.estimators.rare.sites import Tail, reach_name

_SEEN = 10  # Once a sample is expected to hold this many such paths, it counts for half.
_OUT_OF_REACH = 1e200  # Standard deviations.
_ALIKE = 0.01  # About the share of forced samples that are like any one probe.


def _lacking(weight: np.ndarray, chance: np.ndarray, paths: float) -> np.ndarray:
    return weight / (1 + paths * chance / _SEEN)


def _allowance(share: np.ndarray, effect: np.ndarray, z: float, paths: float) -> np.ndarray:
    """What to add to the variance of a sample of some paths, for a `share` that it may lack.

    That is their own variance. If they are too rare for any to be expected, their whole
    contribution to the mean is less, and twice that is allowed for instead.
    """
    whole = paths * (2 * (share * effect).sum(-1) / z) ** 2
    return np.minimum((share * effect**2).sum(-1), whole)


class Edges(NamedTuple):
    """Where some tails begin. Each array has an entry for each.

    Attributes:
        reaches: the distance from the law's mean, in its standard deviations.
        occasions: about how many its site has in a path; at least 1.
        possible: whether a draw can fall in it.
        steady: whether the draw has just one value outside its two tails.
        windows: for each rare piece in the middle of a law: one of its draw's tails, a value in it,
            and its chance.
    """

    tails: tuple[Tail, ...]
    reaches: np.ndarray
    occasions: np.ndarray
    possible: np.ndarray
    steady: np.ndarray
    windows: tuple[tuple[int, float, float], ...]

    @property
    def named(self) -> dict[str, np.ndarray]:
        """The parameters that a network needs in order to clip them."""
        return {reach_name(j): reach for j, reach in enumerate(self.reaches)}

    def only(self, mask: np.ndarray) -> "Edges":
        """With all but some of the tails out of reach. The same code is compiled for any mask."""
        reaches = np.where(mask, self.reaches, _OUT_OF_REACH)
        return self._replace(reaches=reaches, possible=self.possible & mask)


class ForcedPaths(NamedTuple):
    """The probing paths on which a draw was forced into a tail, and moved some column.

    Attributes:
        weight, chance, effect: as for `RarePaths`.
        own: the weight that it would have as a sample of `RareOutcomes`.
        luck: the chance of what else was rare in it: a reaction, or a second draw.
        forced: the numbers of its two tails, and that of a window's, as (3, paths); or −1.
        labels: those of the tails' draws.
    """

    weight: np.ndarray
    chance: np.ndarray
    effect: np.ndarray
    own: np.ndarray
    luck: np.ndarray
    forced: np.ndarray
    edges: Edges
    labels: tuple[str, ...]
    work: float

    def variance(self, z: float, paths: float) -> np.ndarray:
        """What to add to the variance of a sample of some paths, for those that it may lack."""
        return _allowance(_lacking(self.weight, self.chance, paths), self.effect, z, paths)

    def blame(self, paths: float, tolerance: np.ndarray) -> np.ndarray:
        """For each tail, how much a sample of some paths may lack, in units of the tolerances."""
        lacking = _lacking(self.weight, self.chance, paths) * self.effect
        each, tails = (lacking / (tolerance[:, None] + 1e-300)).max(0), len(self.labels)
        return np.bincount(self.forced.ravel() + 1, np.tile(each, 3), tails + 1)[1:]

    def _where(self, mask: np.ndarray) -> "ForcedPaths":
        return self._replace(**{n: getattr(self, n)[..., mask] for n in self._fields[:6]})

    def of_tails(self, mask: np.ndarray) -> "ForcedPaths":
        """The paths that forced any of some tails."""
        return self._where(np.append(mask, False)[self.forced[:2]].any(0))

    def but_tails(self, mask: np.ndarray) -> "ForcedPaths":
        """The others."""
        return self._where(~np.append(mask, False)[self.forced[:2]].any(0))

    def in_means_of(self, size: int) -> "ForcedPaths":
        """For samples that are each the mean of so many paths."""
        return self._replace(
            weight=self.weight * size, chance=self.chance * size, effect=self.effect / size
        )

    def when_forced(self) -> "HeavyWeights":
        """For the samples of `RareOutcomes`, which leave the rest of such a path to luck."""
        weight, effect = self.weight / self.own, self.effect * self.own
        draws = self._replace(weight=weight, chance=_ALIKE * self.luck, effect=effect)
        return HeavyWeights(np.zeros(0), np.zeros(0), draws=draws)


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
        draws: the same for the rare outcomes of draws, if any can act on a quantity.
        unchecked: a sentence on what could not be probed, if anything.
    """

    weight: np.ndarray
    chance: np.ndarray
    effect: np.ndarray
    dormant: np.ndarray
    usual: np.ndarray
    reactions: np.ndarray
    culprit: str
    work: float
    draws: ForcedPaths | None = None
    unchecked: str = ""

    def variance(self, z: float, paths: float) -> np.ndarray:
        """What to add to the variance of a sample of some paths, for those that it may lack."""
        return _allowance(_lacking(self.weight, self.chance, paths), self.effect, z, paths)

    def joined(self, other: "RarePaths") -> "RarePaths":
        """`other`, with these paths too."""
        each = [own for own in (self, self.draws, other) if own]
        return other._replace(
            weight=np.concatenate([own.weight for own in each], -1),
            chance=np.concatenate([own.chance for own in each], -1),
            effect=np.concatenate([own.effect for own in each], -1),
            dormant=np.maximum(self.dormant, other.dormant),
        )


class HeavyWeights(NamedTuple):
    """The samples of importance sampling by their size, from the smallest.

    Attributes:
        chance, mean: the probability of each size, and what it adds to the mean.
        scale: for each column, the factor on the square of a sample.
        draws: the rare outcomes of draws, which no tilt makes more common.
    """

    chance: np.ndarray
    mean: np.ndarray
    scale: np.ndarray | float = 1.0
    dormant: float = 0.0
    culprit: str = "heaviest weight"
    draws: ForcedPaths | None = None

    def variance(self, z: float, paths: float) -> np.ndarray:
        """As for `RarePaths`, with the sizes too rare to be expected allowed for as a bias."""
        lacking = _lacking(self.mean, np.cumsum(self.chance[::-1])[::-1], paths)
        below = np.cumsum(np.append(0, lacking * self.mean / self.chance))
        above = np.append(np.cumsum(lacking[::-1])[::-1], 0)
        return self.scale * np.min(below + paths * (2 * above / z) ** 2, keepdims=True)
