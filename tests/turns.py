"""The long tests take turns, so that one run of CI has a fifth of them."""

import collections
import zlib

TURNS = 5


def deal(ids):
    """The turn of each test.

    A function's cases are dealt round, so each turn gets its share of them. The deal begins at a
    turn that the function's name picks, so a new test moves no other.
    """
    dealt, turns = collections.Counter(), {}
    for test in ids:
        function = test.partition("[")[0]
        turns[test] = (zlib.crc32(function.encode()) + dealt[function]) % TURNS
        dealt[function] += 1
    return turns
