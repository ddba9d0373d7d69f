"""Random bits counted by (seed, path, draw), so that no path depends on how work is divided."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import UInt16, UInt64

from jaxtau.arrays import AnyArray, Lanes, Seed, is_traced
from jaxtau.errors import InputError
from jaxtau.staging import stage

Words: TypeAlias = np.uint64 | UInt64[AnyArray, "..."]

MAX_PATHS = 2**32  # A path's index is the generator's 32-bit key.

# Disjoint parts of a path's 2^64 draws. Steppers count from zero.
THINNING_DRAWS = 1 << 60
EVENT_DRAWS = 2 << 60
QUADRATURE_DRAWS = 3 << 60
# One word for all the laws of a firing, of a leap, of an event and of the start.
FIRING_LAWS, LEAP_LAWS, EVENT_LAWS, START_LAWS = (k << 60 for k in range(4, 8))
# For a user's stepper, which may also call a built-in one. This is 8 << 60 as a signed word.
OWN_DRAWS = -(8 << 60)

PATH_LOT = START_LAWS + (1 << 59)  # One draw that holds for a whole path.

_LOW = np.uint64(0xFFFFFFFF)


def _round_keys(key: Words) -> list[Any]:
    return [key + np.uint64(0x9E3779B9 * i) for i in range(10)]


def _rounds(keys: Iterable[Words], counter: Words) -> Words:
    # The words stay in 64-bit lanes, where a 32 x 32 multiply is one instruction. Their high halves
    # hold rubbish until the end.
    left, right = counter, counter >> np.uint64(32)
    for key in list(keys):
        product = (left & _LOW) * np.uint64(0xD256D193)
        left, right = (product >> np.uint64(32)) ^ (key ^ right), product
    return (right << np.uint64(32)) | (left & _LOW)


def philox(key: Words, counter: Words) -> Words:
    """Philox-2x32-10 (Salmon et al. 2011) on uint64 arrays of NumPy or JAX.

    The first word of the counter and of the result is the low half. The key has 32 bits.

    References:
        Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3",
            Proceedings of SC11.
    """
    return _rounds(_round_keys(key), counter)


def seed_word(seed: object) -> Words:
    """A seed as one uint64. The integer n and `jax.random.key(n)` are the same seed."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, int) and not isinstance(seed, bool) and 0 <= seed < 2**64:
        return np.uint64(seed)
    words: Any = seed if is_traced(seed) else np.asarray(seed)
    if words.dtype == np.uint32 and words.shape in ((2,), (4,)):
        wide = words.astype(np.uint64)
        word = (wide[0] << np.uint64(32)) | wide[1]
        return word if len(wide) == 2 else substream(substream(word, wide[2]), wide[3])
    if words.dtype.kind in "iu" and words.shape == () and (is_traced(words) or words >= 0):
        return words.astype(np.uint64)[()]
    raise InputError(f"seed must be an integer from 0 to 2^64 - 1 or one JAX key, not {seed!r}.")


def keyed(key: Array | np.ndarray | int, word: Array) -> Array:
    """Further bits from a random word, independent for each key below 2^32."""
    return cast(Array, stage(lambda: philox(jnp.asarray(key).astype(np.uint64), word)))


def substream(word: Words, label: Words | int) -> Words:
    """A seed word independent of `word` and of those with other labels, which are below 2^32."""
    return philox(np.uint64(label) if isinstance(label, int) else label, word)


@dataclasses.dataclass
class Seeds:
    """Independent seeds from one, for a verb that runs many simulations.

    Attributes:
        spawned: how many have been handed out.
    """

    root: Seed | None
    spawned: int = 0

    def spawn(self) -> int:
        """Hand out the next."""
        self.spawned += 1
        return int(substream(seed_word(self.root), self.spawned))


class Net(NamedTuple):
    """Points that fill the unit cube evenly, for each group of consecutive paths to share out.

    Attributes:
        points: their leading bits, as (dimensions, points).
        mask: one less than the paths in a group, which are a power of 2.
    """

    points: UInt16[AnyArray, "dimensions points"]
    mask: Words


class Stream(NamedTuple):
    """The random bits of the paths that the lanes hold.

    Each path has its own key, and the seed sets where in the 2^64 counters it starts.

    With a `net`, the paths of a group share the bits of each `block`, and add their own points to
    them without carrying (a digital shift). Each path's draws are as uniform and as independent
    of each other as before, while together the paths cover the cube evenly.
    """

    round_keys: Array
    origin: Words
    net: Net | None = None

    @classmethod
    def of(cls, word: Array, path: Lanes) -> "Stream":
        """The streams of some paths of one seed."""
        return cls.source(word)(path)

    @classmethod
    def source(cls, word: Array, net: Net | None = None) -> Callable[[Lanes], "Stream"]:
        """`of`, with the work that depends on the seed alone done once."""
        key, origin = substream(word, 0xA4093822), substream(word, 0x299F31D0)
        return lambda path: cls(
            jnp.asarray(key ^ path.astype(np.uint64))[None], origin, net
        ).rekeyed()

    def rekeyed(self) -> "Stream":
        """The same, with its keys made from the first. A GPU adds faster than it loads."""
        keys = self.round_keys[0] + np.array(_round_keys(np.uint64(0)))[:, None]
        return self._replace(round_keys=keys)

    def bits(self, draw: Array) -> Array:
        """64 bits for each draw number. The last axis of `draw` is the lanes."""
        # In parts, because a processor overlaps short chains of multiplies better than a long one.
        keys = self.round_keys
        word = stage(lambda: _rounds(keys[:3], self.origin + draw.astype(np.uint64)))
        word = stage(lambda: _rounds(keys[3:7], word))
        return cast(Array, stage(lambda: _rounds(keys[7:], word)))

    def block(self, step: Lanes, rows: int, turn: Lanes | None = None) -> Array:
        """`rows` words for each lane, for a stepper that takes that many at every step.

        `turn` counts the path's blocks from zero, if `step` does not.
        """
        draws = step * rows + jnp.arange(rows)[:, None]
        if self.net is None:
            return self.bits(draws)
        points, key = jnp.asarray(self.net.points), self.round_keys[0]
        turn = step if turn is None else turn
        # A key's low bits number the paths of its group. Past the net's dimensions, each is alone.
        own = key & jnp.where((turn + 1) * rows <= len(points), self.net.mask, np.uint64(0))
        shared = self._replace(round_keys=(key ^ own)[None]).rekeyed()
        shared = shared._replace(round_keys=stage(lambda: shared.round_keys + np.uint64(0)))
        dimension = jnp.minimum(turn * rows + jnp.arange(rows)[:, None], len(points) - 1)
        place = dimension.astype(jnp.int32) * points.shape[1] + own.astype(jnp.int32)
        chosen = points.ravel().at[stage(lambda: place.ravel() + 0)]
        point = stage(lambda: chosen.get(mode="promise_in_bounds", wrap_negative_indices=False))
        return shared.bits(draws) ^ (point.reshape(draws.shape).astype(np.uint64) << np.uint64(48))
