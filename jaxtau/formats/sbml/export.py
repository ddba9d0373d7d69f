"""A `Network` as SBML Level 3 Version 2."""

import itertools

import libsbml
import numpy as np

from jaxtau.arrays import is_count
from jaxtau.errors import InputError, warn
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.laws.draws import numbered
from jaxtau.expressions.operations import evaluator
from jaxtau.formats.sbml.encodings import write_burst, write_event
from jaxtau.formats.sbml.writer import Writer
from jaxtau.model.network import Network
from jaxtau.model.text import uses_functions
from jaxtau.model.text.amounts import rounded_amounts


def _warn_of_fractions(network: Network) -> None:
    """SBML has one value for each amount, and it must be the count that paths use."""
    assigned, lost = network.structure.assigned_parameters, dict[str, None]()
    fixed = {name: np.float64(v) for name, v in network.parameters.items() if name not in assigned}
    for name, amount in rounded_amounts(network):
        varies = amount.timed or amount.drawn or not fixed.keys() >= set(ex.names_in(amount))
        if varies or not is_count(evaluator(fixed, np.float64(0))(amount)):
            lost[name] = None
    if lost:
        warn(
            f"SBML holds the amounts of {', '.join(lost):.200} as they are rounded to counts. The "
            "mean field of the saved model will lack their fractions. Save it as TOML to keep them."
        )


def to_sbml(network: Network) -> str:
    """SBML with amounts in items. A name that is no SBML id is kept as the element's name.

    Dimensions are written out, so that `S[child]` has the id `S_child`.
    """
    if network.scope.tables:
        raise InputError(
            f"SBML cannot hold the table {network.scope.tables[0]!r}. Save the model as TOML."
        )
    if uses_functions(network) or network.array_names:
        raise InputError("SBML cannot hold JAX functions or arrays. Write the laws as text.")
    _warn_of_fractions(network)
    drawn = any(node.drawn for node in network.structure.acting)
    document = libsbml.SBMLDocument(libsbml.SBMLNamespaces(3, 2, *["distrib", 1] * drawn))
    if drawn:
        document.setPackageRequired("distrib", True)
    model, structure = document.createModel(), network.structure
    writer = Writer(network, model)
    model.setId(writer.new_id(network.name or "model"))
    model.setName(network.name)
    model.setSubstanceUnits("item")
    model.setExtentUnits("item")
    compartment = model.createCompartment()
    compartment.setId(writer.new_id("compartment"))
    compartment.setSize(1)
    compartment.setSpatialDimensions(3)
    compartment.setConstant(True)
    for name, count in network.species.items():
        writer.species(name, count)
    for name, value in network.parameters.items():
        constant = name not in structure.assigned_parameters
        writer.named(model.createParameter(), name, constant).setValue(value)
    for name in network.derived:
        (node,) = numbered([network._as_written[name]], itertools.count())
        writer.set_math(model.createInitialAssignment(), node).setSymbol(writer.ids[name])
    scope = network.scope
    counting = [n for n in scope.states if scope.incidence.keys() & ex.names_in(scope.state(n))]
    if counting:
        left_out = ", ".join(scope.families.grouped(counting))
        warn(f"SBML has no incidence, so the file leaves out {left_out:.200}.")
    for name, node in scope.written.items():
        if name in counting:
            continue
        writer.named(model.createParameter(), name, False)
        writer.set_math(model.createAssignmentRule(), node).setVariable(writer.ids[name])
    effects = {effect.reaction: effect for effect in structure.effects}
    for j, (reaction, law) in enumerate(zip(network.reactions, structure.laws, strict=True)):
        if j in effects:
            write_burst(writer, reaction, law, effects[j], f"R{j + 1}", network.species)
        else:
            writer.reaction(reaction, law, f"R{j + 1}", network.species)
    for e, (event, rule) in enumerate(zip(network.events, structure.events, strict=True)):
        write_event(writer, rule, event.name or f"E{e + 1}")
    return libsbml.writeSBMLToString(document)
