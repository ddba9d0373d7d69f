"""What exact steps and leaps cost, for the methods that choose between them."""

from typing import NamedTuple, TypeVar

from jax import Array

from jaxtau.arrays import number_between
from jaxtau.errors import InputError
from jaxtau.kernels.kernel import Kernel

Amount = TypeVar("Amount", float, Array)


class Costs(NamedTuple):
    """Nanoseconds for the parts of a step. Only their ratios matter.

    The defaults were measured by `calibrate` on one core of an AMD EPYC, and rounded. They are
    fixed, so that no path depends on a machine's speed.

    Attributes:
        jump, reaction: an exact step costs `jump`, and `reaction` for each reaction.
        leap, species, variate: a leap costs `leap`, `species` for each species' step bound, and
            `variate` for each Poisson variate.
    """

    jump: float = 5.0
    reaction: float = 0.25
    leap: float = 11.0
    species: float = 13.0
    variate: float = 9.0

    def of_jump(self, kernel: Kernel) -> float:
        """The cost of one exact step."""
        return self.jump + self.reaction * kernel.reactions

    def of_leap(self, kernel: Kernel, variates: Amount) -> Amount:
        """The cost of choosing a step size and leaping."""
        return self.leap + self.species * kernel.species + self.variate * variates


DEFAULT_COSTS = Costs()


def checked_costs(costs: object) -> Costs:
    """The `costs=` of a stepper: a `Costs`, or its fields as a table from a job file."""
    if isinstance(costs, dict) and set(costs) <= set(Costs._fields):
        costs = Costs(**costs)
    if not isinstance(costs, Costs):
        raise InputError(f"costs must be a jaxtau.Costs, as from calibrate(), not {costs!r}.")
    return Costs(*(number_between(v, f"costs.{name}") for name, v in costs._asdict().items()))
