"""SBML Levels 1 to 3 as a `Network`."""

from pathlib import Path

import libsbml
import numpy as np

from jaxtau.arrays import MAX_COUNT, is_count
from jaxtau.errors import InputError, warn
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.nodes import Node
from jaxtau.files import naming
from jaxtau.formats.sbml.document import read_document
from jaxtau.formats.sbml.events import read_events
from jaxtau.formats.sbml.reactions import ReactionReader, is_fixed
from jaxtau.formats.sbml.symbols import Symbols
from jaxtau.model.network import Network
from jaxtau.model.reaction import Event, Reaction

_MUCH = 0.1  # The share of an amount past which rounding it is worth a warning.
_RESCALE = (
    "Pass molecules_per_unit= (--molecules-per-unit), the number of molecules in one unit of "
    "amount, to rescale amounts and rate laws together."
)


def _refuse_rules(model: libsbml.Model) -> None:
    for rule in model.getListOfRules():
        if rule.isRate() and rule.isSetMath():
            raise InputError(
                f"The rateRule for {rule.getVariable()!r} is a differential equation, which is not "
                "simulated. Write the change as reactions, or as an assignment rule in time."
            )
        if rule.isAlgebraic() and rule.isSetMath():
            raise InputError(
                f"The algebraicRule 0 = {rule.getFormula()} is not simulated. Solve it for one "
                "variable, as an assignment rule."
            )


def _fill_gaps(symbols: Symbols, events: list[Event], path: Path) -> None:
    """Supply the values that a file leaves out, where its meaning stays clear."""
    formulas = [*symbols.laws.values(), *symbols.rules.values(), *symbols.initial.values()]
    for event in events:
        parts = [event.trigger, event.delay, event.priority, *event.assignments.values()]
        formulas += [part for part in parts if isinstance(part, Node)]
    used = {*ex.names_in(*formulas), *(name for event in events for name in event.assignments)}
    guesses = []
    for name in symbols.known:
        if name in symbols.initial or name in symbols.rules or name in symbols.laws:
            continue
        if name in symbols.species:
            symbols.initial[name] = ex.ZERO
            guesses.append(f"{name} = 0")
        elif name in used and name in symbols.compartments:
            symbols.initial[name] = ex.ONE
            guesses.append(f"{name} = 1")
        elif name in used:
            raise InputError(f"The parameter {name!r} is used but has no value. Give it one.")
    if guesses:
        warn(f"{path} leaves out some amounts or sizes. Using {', '.join(guesses):.300}.")
    changing = {*symbols.rules, *(name for event in events for name in event.assignments)}
    for name, species in symbols.species.items():
        unstated = species.getLevel() == 3 and not species.isSetHasOnlySubstanceUnits()
        if not unstated or name not in symbols.read:
            continue
        size = symbols.size_of(name)
        if symbols.at_start([size]) != [1] or changing.intersection(ex.names_in(size)):
            raise InputError(
                f"The species {name!r} has no hasOnlySubstanceUnits, so formulas could mean its "
                "amount or its concentration. Add the attribute."
            )


def _is_molar(model: libsbml.Model, species: libsbml.Species) -> bool:
    default = model.getSubstanceUnits() if model.getLevel() == 3 else "substance"
    unit = species.getSubstanceUnits() or default
    if definition := model.getUnitDefinition(unit):
        return any(part.getKind() == libsbml.UNIT_KIND_MOLE for part in definition.getListOfUnits())
    return unit == "mole" or (unit == "substance" and model.getLevel() < 3)


def _initial_counts(symbols: Symbols, assigned: set[str], path: Path) -> dict[str, Node]:
    """The species to count. One that never changes and is no count stays behind as a parameter."""
    names = [name for name in symbols.species if name not in symbols.rules]
    counts = {}
    for name, amount in zip(names, symbols.at_start(map(ex.name, names)), strict=True):
        amount = 0 if name in symbols.drawn else amount  # Each path checks its own.
        usable = 0 <= amount <= MAX_COUNT and is_count(amount)
        if not usable and is_fixed(symbols.species[name]) and name not in assigned:
            continue
        if not 0 <= amount <= MAX_COUNT or not (usable or symbols.rounds):
            raise InputError(
                f"The species {name!r} starts with {amount:.10g} molecules, and a count must be a "
                f"whole number from 0 to {MAX_COUNT:,}. {_RESCALE}"
            )
        counts[name] = (
            ex.rounded(symbols.initial[name]) if symbols.rounds else symbols.initial[name]
        )
    if not symbols.rounds and any(_is_molar(symbols.model, symbols.species[n]) for n in counts):
        warn(
            f"{path} declares its amounts in moles, but they are whole numbers and are read as "
            f"counts of molecules. {_RESCALE} A value of 1 keeps them as they are."
        )
    return counts


def _warn_of_rounding(
    symbols: Symbols, counts: dict[str, Node], events: list[Event], path: Path
) -> None:
    """Name the amounts that rounding changes much. An assignment is judged as at the start."""
    amounts = [item for item in counts.items() if item[0] not in symbols.drawn] + [
        (f"{name} in the {event.label}", value)
        for event in events
        for name, value in event.assignments.items()
        if name in counts and isinstance(value, Node) and not value.drawn
    ]
    values, notes = symbols.at_start(ex.unrounded(node) for _, node in amounts), []
    for (what, _), value in zip(amounts, values, strict=True):
        count = np.floor(value + 0.5)
        if value > 0 and abs(count - value) > _MUCH * value:
            notes.append(f"{what} was rounded to {count:g} from {value:.3g}")
    if notes:
        warn(f"In {path}, {'; '.join(notes):.400}. Try a larger molecules_per_unit.")


def from_sbml(text: str, path: Path, molecules_per_unit: float | None, net: bool) -> Network:
    """The network in an SBML document. With `net`, a law that cannot be split fires by its sign."""
    document = read_document(text, path)
    model = document.getModel()
    _refuse_rules(model)
    symbols = Symbols(model, molecules_per_unit)
    events = read_events(symbols)
    _fill_gaps(symbols, events, path)
    assigned = {name for event in events for name in event.assignments}
    reader = ReactionReader(symbols, assigned, net)
    reactions: list[Reaction] = []
    for element in model.getListOfReactions():
        with naming(f"In reaction {element.getId()!r}"):
            reactions += reader.channels(element)
    species = _initial_counts(symbols, assigned, path)
    if symbols.rounds:
        _warn_of_rounding(symbols, species, events, path)
    if reader.unsplit:
        warn(
            f"In {path}, the law of {', '.join(reader.unsplit):.200} fires forward or backward by "
            "its sign. The mean field is the file's, but the noise of the opposing flows is lost."
        )
    if model.getNumConstraints():
        warn(f"{path} has constraint elements, which are not checked. stop= can watch for one.")
    # What sets a stoichiometry becomes an observable, which can be read but not overridden.
    others = {name: node for name, node in symbols.initial.items() if name not in species}
    frozen = {name: others.pop(name) for name in list(others) if name in reader.frozen}
    frozen = dict(zip(frozen, symbols.at_start(frozen.values()), strict=True))  # type: ignore[arg-type]
    name = model.getName() or model.getId()
    if not (species or others or frozen or symbols.rules or reactions or events):
        raise InputError("The model is empty. The file may have been cut short.")
    species = species or {symbols.claim("nothing"): ex.ZERO}  # A network needs one count.
    return Network(species, others, reactions, symbols.rules | frozen, events, name)
