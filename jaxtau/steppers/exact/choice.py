"""The exact method that a network gets by default. No path may depend on anything but the seed."""

import functools

from jaxtau.kernels.kernel import Kernel, kernel_of
from jaxtau.kernels.single import single_laws
from jaxtau.model.network import Network
from jaxtau.steppers.exact.direct import Direct
from jaxtau.steppers.exact.race import ExactStepper
from jaxtau.steppers.exact.rejection import Rejection

# What a method such as `MonteCarlo` holds until it meets a network. It is known by its identity,
# and equals `Direct()`, which that field was released as.
UNCHOSEN = Direct()

_FEW_REACTIONS = 200  # Where the two cost the same on a chain, for many paths.
_MOST_OPERATIONS = 1000  # In the distinct shapes of law, which `Rejection` compiles several times.


@functools.lru_cache(maxsize=64)
def _suits_rejection(kernel: Kernel) -> bool:
    if kernel.reactions <= _FEW_REACTIONS or not kernel.fusable:
        return False
    return sum(group.shape.size for group in single_laws(kernel).templates) <= _MOST_OPERATIONS


def exact_stepper(network: Network) -> ExactStepper:
    """`Rejection()` for a large network, and otherwise `Direct()`."""
    return Rejection() if _suits_rejection(kernel_of(network)) else Direct()
