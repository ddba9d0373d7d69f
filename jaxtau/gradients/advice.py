"""What to do instead, where a derivative is refused."""

from jaxtau.errors import InputError

_DIFFERENCES = "sensitivity with method=FiniteDifferences"


def refusal(name: str, what: str, whole: bool = False) -> InputError:
    """The error for a parameter that acts in a way which has no score.

    It is `whole` if it sets a count, which a step of a few percent would make a fraction.
    """
    step = "(step=1, centred=False), or another step that keeps counts whole" if whole else "()"
    return InputError(
        f"The parameter {name!r} {what}, which the likelihood ratio cannot see. Use "
        f"{_DIFFERENCES}{step}."
    )


def count_advice(name: str) -> str:
    """For the derivative in an initial count."""
    return (
        f"Only parameters can be varied, so declare one, n, and the species as {{{name!r}: 'n'}}. "
        f"Then use {_DIFFERENCES}(step=1, centred=False), and wrt='n'. With 'poisson(n)' for the "
        "start, every method has the derivative in n."
    )


def table_advice(name: str) -> str:
    """For the derivative in a table."""
    return (
        f"Multiply it by a parameter in the laws, as in 'scale * {name}', and vary that. For the "
        "derivative in each of its values, make them an array parameter, and read that in a "
        "function of (x, p, t), as jnp.interp(t, times, p['values']) does. For that in "
        "the time of a switch, write it as a comparison such as 't >= t0', and use "
        f"{_DIFFERENCES}()."
    )


def array_advice(name: str) -> str:
    """For finite differences in an array."""
    return (
        f"Finite differences take no array, so declare {name!r} as '{name}[i]', with "
        f"dimensions={{'i': ...}}. A function reads p[{name!r}] as before."
    )
