"""BioNetGen's reaction networks (`.net`).

Its rate constants already hold their symmetry factors, so its mass action is ours.
"""

import collections
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

from jaxtau.arrays import is_count
from jaxtau.errors import InputError, warn
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.definitions import evaluate_definitions
from jaxtau.expressions.nodes import Node
from jaxtau.expressions.parser import Macros, parse_expression
from jaxtau.expressions.printer import equation_text
from jaxtau.files import naming
from jaxtau.model.network import Network
from jaxtau.model.reaction import Reaction

_READ = ("parameters", "species", "groups", "functions", "reactions")
# These describe the rules that the network came from, and add nothing to it.
_SKIPPED: tuple[str, ...] = (
    "molecule types",
    "observables",
    "reaction rules",
    "compartments",
    "reactions_text",
)
_SKIPPED += ("energy patterns", "population types", "population maps")
_CONSTANTS = {"_pi": ex.number(math.pi), "_e": ex.number(math.e)}
_FUNCTIONS: Macros = {
    "rint": (1, 1, lambda x: Node("floor", ex.add(x, ex.number(0.5)))),
    "sum": (1, math.inf, ex.add),
    "avg": (1, math.inf, lambda *terms: ex.divide(ex.add(*terms), ex.number(len(terms)))),
}

Line = tuple[int, str]


def _blocks(text: str) -> dict[str, list[Line]]:
    blocks: dict[str, list[Line]] = {name: [] for name in (*_READ, *_SKIPPED)}
    current, carried = None, ""
    for number, raw in enumerate(text.split("\n"), 1):
        line = " ".join((carried + raw.partition("#")[0]).split())
        carried = line[:-1] if line.endswith("\\") else ""
        keyword, _, name = line.lower().partition(" ")
        name = name.removeprefix("seed ")
        if carried or not line or (keyword in ("begin", "end") and name == "model"):
            continue
        if keyword == "begin" and current is None:
            if name not in blocks:
                raise InputError(f"Line {number}: the block {name!r} is not supported.")
            current = name
        elif keyword == "end" and name == current:
            current = None
        elif current and keyword not in ("begin", "end"):
            blocks[current].append((number, line))
        elif not re.match(r"(setOption|substanceUnits|version)\s*\(", line):
            expected = f"end {current}" if current else "begin <block>"
            raise InputError(f"Line {number}: expected '{expected}', but found {line!r:.60}.")
    if current or not blocks["species"]:
        missing = f"end {current}" if current else "begin species"
        raise InputError(f"'{missing}' is missing. The file may have been cut short.")
    return blocks


def _expression(text: str) -> Node:
    """BioNetGen calls its functions, and time, with empty brackets."""
    return ex.substitute(parse_expression(re.sub(r"\(\s*\)", "", text), _FUNCTIONS), _CONSTANTS)


def _fields(line: str, layout: str, optional: int = 0) -> list[str]:
    count = len(layout.split())
    fields = line.split(" ", count - 1)
    if len(fields) < count - optional or not re.fullmatch("[0-9]{1,9}", fields[0]):
        raise InputError(f"Expected '{layout}', but found {line!r:.80}.")
    return fields + [""] * (count - len(fields))


class _Reader:
    """BioNetGen lets a group share its name with a parameter or a species, and a network does not.

    The group keeps the name, since results are read by it.
    """

    def __init__(self, blocks: dict[str, list[Line]]) -> None:
        groups, parameters, *others = (
            {name for _, line in blocks[block] for name in line.split()[1:2]}
            for block in ("groups", "parameters", "species", "functions")
        )
        self.not_species, taken = groups | parameters, groups.union(parameters, *others)
        self.renamed: dict[str, Node] = {}
        for name in groups & parameters:
            choices = (f"{name}_parameter{'_' * k}" for k in itertools.count())
            self.renamed[name] = ex.name(next(own for own in choices if own not in taken))
        self.parameters: dict[str, Node] = {}
        self.species: dict[str, Node] = {}
        self.observables: dict[str, Node] = {}
        self.reactions: list[Reaction] = []
        self.by_index: dict[int, str] = {}
        self.fixed: set[str] = set()

    def define(self, table: dict[str, Node], name: str, value: Node) -> None:
        if name in table:
            raise InputError(f"{name!r} is defined twice.")
        table[name] = value

    def formula(self, text: str) -> Node:
        """A name that is both a parameter and a group is the parameter, as in BioNetGen."""
        return ex.substitute(_expression(text.removeprefix("=")), self.renamed)

    def species_at(self, index: str) -> str:
        if not re.fullmatch("[0-9]{1,9}", index) or int(index) not in self.by_index:
            raise InputError(f"There is no species number {index!r:.40}.")
        return self.by_index[int(index)]

    def read_parameters(self, line: str) -> None:
        _, name, value = _fields(line, "index name value")
        name = self.renamed[name].value if name in self.renamed else name
        self.define(self.parameters, name, self.formula(value))

    def read_species(self, line: str) -> None:
        index, marked, amount = _fields(line, "index species amount")
        name = marked.replace("$", "")
        name += "()" * (name in self.not_species)
        if int(index) in self.by_index:
            raise InputError(f"There are two species numbered {index}.")
        self.define(self.species, name, self.formula(amount))
        self.by_index[int(index)] = name
        if "$" in marked:
            self.fixed.add(name)

    def read_groups(self, line: str) -> None:
        _, name, members = _fields(line, "index name species,...", optional=1)
        terms = []
        for member in filter(None, members.replace(" ", "").split(",")):
            weight, _, index = member.rpartition("*")
            terms.append(ex.multiply(self.formula(weight or "1"), ex.name(self.species_at(index))))
        self.define(self.observables, name, ex.add(*terms))

    def read_functions(self, line: str) -> None:
        _, name, body = _fields(line, "index name() expression")
        if "(" in (name := name.removesuffix("()")):
            raise InputError(f"The function {name} takes arguments, which is not supported.")
        for both in self.renamed.keys() & ex.names_in(_expression(body.removeprefix("="))):
            warn(
                f"The function {name} reads {both}, which is both a parameter and a group. As in "
                "BioNetGen, it gets the parameter. If the group is meant, rename the parameter."
            )
        self.define(self.observables, name, self.formula(body))

    def read_reactions(self, line: str) -> None:
        index, left, right, law = _fields(line, "index reactants products rate")
        if special := re.match(r"(?:\S+\*)?(Sat|MM|Hill|Arrhenius)[ (]", law):
            raise InputError(f"The {special[1]} rate law is not supported. Write it as a function.")
        reactants, products = (
            collections.Counter(self.species_at(i) for i in side.split(",") if i != "0")
            for side in (left, right)
        )
        for name in sorted(self.fixed.intersection([*reactants, *products])):
            products[name] = reactants[name]
        equation = equation_text(tuple(reactants.items()), tuple((+products).items()))
        self.reactions.append(Reaction(equation, rate=self.formula(law), name=f"R{index}"))


def from_net(text: str) -> Network:
    """The network in a `.net` file, with its groups and functions as observables."""
    reader = _Reader(blocks := _blocks(text))
    for block in _READ:
        read: Callable[[str], None] = getattr(reader, f"read_{block}")
        for number, line in blocks[block]:
            with naming(f"Line {number}"):
                read(line)
    amounts = evaluate_definitions(reader.parameters | reader.species, reader.species)
    if fractional := [name for name, n in amounts.items() if n > 0 and not is_count(n)]:
        warn(
            f"{len(fractional)} initial amount(s) are not whole, and were rounded: "
            f"{fractional[0]} is {amounts[fractional[0]]:g}."
        )
    species: dict[str, Any] = reader.species | {
        name: ex.rounded(reader.species[name]) for name in fractional
    }
    return Network(species, reader.parameters, reader.reactions, reader.observables)
