"""The mean field against the deterministic cases of the SBML Test Suite.

    python -m experiments.validation.sbml_suite CASES

CASES is a folder or an archive with a folder for each case: its Level 3 Version 2 file, its
settings and its results.
"""

import argparse
import collections
import re
import tarfile
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas
from tqdm import tqdm

import jaxtau as jt
from experiments.common import table
from jaxtau.expressions.operations import evaluator
from jaxtau.formats.sbml.document import read_document
from jaxtau.formats.sbml.symbols import Symbols

# Molecules a unit. The fewest that load are taken, where counts differ most from real amounts.
SCALES = (1.0, 1e-6)


def cases(source, folder):
    """The cases' folders, unpacked into `folder` if need be."""
    if not source.is_dir():
        with tarfile.open(source) as archive:
            archive.extractall(source := folder, filter="data")
    return sorted(path.parent for path in source.rglob("*-sbml-l3v2.xml"))


def _load(path):
    for scale in SCALES:
        try:
            return jt.load(path, molecules_per_unit=scale, reversible="net"), scale
        except jt.InputError as error:
            if scale == SCALES[-1] or "molecules_per_unit" not in str(error):
                raise


def _column(name, solution, symbols, scale, as_concentration):
    """A variable in the file's own units."""
    if name in symbols.laws:
        values = {n: solution[n] for n in solution.network.scope.names}
        return evaluator(values, solution.times)(symbols.laws[name])
    if name not in symbols.species:
        return solution[name]
    size = symbols.size_of(name)
    return (
        solution[name]
        / scale
        / (solution[size.value] if as_concentration and size.value != 1 else 1)
    )


def verdict(case):
    """One of "right", "stopped at zero", "WRONG" and "refused: " with the message."""
    path, text = next(case.glob("*-sbml-l3v2.xml")), next(case.glob("*-settings.txt")).read_text()
    settings = {key: value.strip() for key, value in re.findall(r"(\w+):(.*)", text)}
    expected = pandas.read_csv(next(case.glob("*-results.csv")), skipinitialspace=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model, scale = _load(path)
            solution = jt.mean_field(model, expected.iloc[:, 0], atol=1e-12 * scale)
        except jt.JaxtauError as error:
            return f"refused: {str(error).removeprefix(f'{path}: ')}"
    document = read_document(path.read_text(encoding="utf-8"), path)
    symbols = Symbols(document.getModel(), scale)
    concentrations = re.split(r"[,\s]+", settings["concentration"])
    for name in expected.columns[1:]:
        ours = _column(name.strip(), solution, symbols, scale, name.strip() in concentrations)
        tolerances = float(settings["relative"]), float(settings["absolute"])
        if not np.allclose(ours, expected[name].astype(float), *tolerances, equal_nan=True):
            stopped = any("stopped at zero" in str(warning.message) for warning in caught)
            went_below = (expected[[n for n in expected if n.strip() in model.species]] < 0).any(
                axis=None
            )
            return "stopped at zero" if stopped and went_below else "WRONG"
    return "right"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", type=Path)
    found = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for case in tqdm(cases(parser.parse_args().cases, Path(folder))):
            # Cases that are refused alike share a row.
            found[re.sub(r"'[^']*'|\(.*?\)|-?\d[\d.e+-]*", "…", verdict(case))[:110]].append(
                case.name
            )
            jax.clear_caches()  # Hundreds of compiled solvers would use up the memory maps.
    rows = [[kind, len(names), " ".join(names[:12])] for kind, names in sorted(found.items())]
    table("The SBML Test Suite", ["verdict", "cases", "the first ones"], rows)


if __name__ == "__main__":
    main()
