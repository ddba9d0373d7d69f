"""What a model asks of its values: each condition is an expression that must not be negative."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import draws_in, fact, law_of
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.operations import evaluator
from jaxtau.expressions.printer import expression_text
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.inference.data.measurements import Measurements
from jaxtau.inference.data.noise import BinomialNoise, Noise
from jaxtau.model.network import Network

_NO_LIMIT = 2.0**53  # A law's rule that an argument be below this only says that it is finite.


class Condition(NamedTuple):
    """The model has a meaning where the `margin` is not negative.

    Attributes:
        edge: in words, what happens where the margin is zero.
        lasting: whether it must hold at all times, and not only when something happens.
    """

    margin: Node
    edge: str
    lasting: bool = False


def _margins(rule: Node) -> Iterator[Node]:
    """Those of a law's rule on its arguments."""
    if rule.op == "and":
        for part in rule.args:
            yield from _margins(part)
    elif rule.op == "or":
        yield Node("max", *(Node("min", *_margins(part)) for part in rule.args))
    else:
        low, high = rule.args if rule.op in ("<", "<=") else rule.args[::-1]
        if not _constant(high) >= _NO_LIMIT:
            yield high if _constant(low) == 0 else ex.add(high, ex.negate(low))


def _constant(node: Node) -> float:
    """The value of an expression, or NaN if it reads anything."""
    return np.nan if leaves_in(node) else float(evaluator({}, np.float64(0))(node))


def conditions_of(network: Network, measurements: Measurements) -> list[Condition]:
    """Those of the rates, of the laws that are drawn from, and of the noise."""
    structure, found = network.structure, dict[Node, Condition]()

    def add(margin: Node, edge: str, lasting: bool = False) -> None:
        found.setdefault(margin, Condition(margin, edge, lasting))

    for reaction, law in zip(network.reactions, structure.laws, strict=True):
        if law.factor not in found:
            add(law.factor, f"the rate of {reaction.label} is zero", True)
    for draw in draws_in(*structure.acting):
        if not any(argument.drawn or argument.timed for argument in draw.args):
            edge = f"an argument of {expression_text(draw):.80} is at the end of its range"
            for margin in _margins(fact(draw, law_of(draw).valid)):
                add(margin, edge)
    columns = zip(measurements.nodes, measurements.noises, measurements.settings, strict=True)
    for measured, noise, settings in columns:
        for setting in settings if isinstance(noise, Noise) else ():
            text = f"the setting {expression_text(setting):.80} of the noise"
            add(setting, f"{text} is zero")
            if isinstance(noise, BinomialNoise):
                add(ex.add(ex.ONE, ex.negate(setting)), f"{text} is one")
        if isinstance(noise, Noise) and noise.counts:
            add(measured, f"{expression_text(measured):.80}, which is counted, is zero")
    return list(found.values())
