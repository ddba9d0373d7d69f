"""Loading and saving networks, in the format that a file's name or contents show."""

import importlib.resources
import itertools
import re
from os import PathLike
from pathlib import Path

from jaxtau.arrays import number_between
from jaxtau.errors import InputError, unknown_name
from jaxtau.files import as_path, naming, normalised, read_text, writing
from jaxtau.formats.bionetgen import from_net
from jaxtau.formats.description import network_report
from jaxtau.model.network import Network
from jaxtau.model.text import from_toml, to_toml, uses_functions
from jaxtau.results.reports import as_html

REVERSIBLE = ("split", "net")
_SUFFIXES = {".toml": "toml", ".xml": "sbml", ".sbml": "sbml", ".ant": "antimony", ".net": "net"}


def _format(path: Path, text: str) -> str:
    if text.lstrip().startswith("<"):
        return "sbml"
    # Editors on Windows turn model.toml into model.toml.txt.
    suffixes = [suffix.lower() for suffix in path.suffixes if suffix.lower() != ".txt"]
    if suffixes and suffixes[-1] in _SUFFIXES:
        return _SUFFIXES[suffixes[-1]]
    if suffixes[-1:] == [".bngl"]:
        raise InputError("BNGL rules must be expanded first: run generate_network in BioNetGen.")
    raise InputError(f"Cannot tell the model's format. End its name in {', '.join(_SUFFIXES)}.")


def load(
    path: str | PathLike[str], *, molecules_per_unit: float | None = None, reversible: str = "split"
) -> Network:
    """Read a model: `.toml`, SBML (`.xml`, `.sbml`), Antimony (`.ant`) or BioNetGen (`.net`).

    Args:
        path: the file.
        molecules_per_unit: for SBML and Antimony, the molecules in one of the file's units of
            amount. Amounts and rate laws are rescaled together, and initial counts are rounded.
            Left out, amounts are counts.
        reversible: for SBML and Antimony, what to do with a reversible law that is not a forward
            rate less a backward one. "split" refuses it. "net" fires it forward or backward by its
            sign, with a warning that the noise of the two flows is lost.

    Raises:
        InputError: the file is invalid, or needs something that is not simulated.
    """
    path = as_path(path)
    if molecules_per_unit is not None:
        molecules_per_unit = number_between(molecules_per_unit, "molecules_per_unit")
    if reversible not in REVERSIBLE:
        raise unknown_name("choice", reversible, REVERSIBLE, "reversible=")
    with naming(path):
        text = read_text(path)
        kind = _format(path, text)
        if kind in ("toml", "net"):
            if molecules_per_unit is not None:
                raise InputError("molecules_per_unit is for SBML and Antimony; this holds counts.")
            return from_toml(text, path.parent) if kind == "toml" else from_net(text)
        from jaxtau.formats.sbml.reader import from_sbml

        if kind == "antimony":
            from jaxtau.formats.antimony_model import antimony_to_sbml

            text = antimony_to_sbml(text, path)
        return from_sbml(text, path, molecules_per_unit, reversible == "net")


def _escaped(toml: str) -> str:
    """TOML in which reading changes no name, as it would one with a no-break space."""
    if normalised(toml) == toml:
        return toml
    return re.sub(r"[^\x00-\x7f]", lambda found: f"\\U{ord(found[0]):08x}", toml)


def save_network(network: Network, path: str | PathLike[str], overwrite: bool) -> None:
    """Write a network as TOML or SBML."""
    if uses_functions(network):
        raise InputError("A JAX function cannot be saved in a model file. Write it as text.")
    path = as_path(path)
    with writing(path, (".toml", ".xml", ".sbml"), overwrite) as partial:
        text = _escaped(to_toml(network)) if partial.suffix == ".toml" else network.to_sbml()
        partial.write_text(text, encoding="utf-8")


def network_sbml(network: Network) -> str:
    """A network as SBML text."""
    from jaxtau.formats.sbml.export import to_sbml  # libSBML is slow to import.

    return to_sbml(network)


def network_html(network: Network) -> str:
    """A network as tables, for a notebook."""
    return as_html(network_report(network))


def example_names() -> list[str]:
    """The models that ship with the package."""
    files = (importlib.resources.files("jaxtau") / "examples").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def _example_text(name: str) -> str:
    key = re.sub(r"[-–\s]", "_", str(name).lower()).replace("isomerization", "isomerisation")
    key = key.removesuffix("_chain")
    if key not in example_names():
        raise unknown_name("example", name, example_names())
    file = importlib.resources.files("jaxtau") / "examples" / f"{key}.toml"
    return file.read_text(encoding="utf-8")


def example_source(name: str) -> str:
    """Where an example comes from: the comment that opens its file."""
    lines = itertools.takewhile(lambda line: line[:1] == "#", _example_text(name).splitlines())
    return "\n".join(line.lstrip("# ") for line in lines)


def example(name: str) -> Network:
    """A model from the literature.

    The names are decay, isomerisation, gene, lotka_volterra, virus, sir, sis, seir, sir_demography,
    vilar, seir_ages, measles_towns, turing, bursty_gene and hes1. The command `jaxtau show NAME`
    prints one, and says where it comes from.
    """
    return from_toml(_example_text(name))
