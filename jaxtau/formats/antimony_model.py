"""Antimony, translated to SBML by its own library."""

import itertools
import re
import threading
from pathlib import Path
from types import ModuleType

from jaxtau.errors import InputError
from jaxtau.expressions import nodes as ex
from jaxtau.formats.sbml.document import MAX_OPERANDS

_library = threading.Lock()  # It holds one model at a time.


def _antimony() -> ModuleType:
    """The library. Its version 2 is refused, since it gives some species other initial amounts."""
    try:
        import antimony
    except (ImportError, OSError):
        problem = "which is not installed"
    else:
        if not (version := antimony.__version__.lstrip("v")).startswith("2."):
            return antimony
        problem = f"and this is {version}"
    raise InputError(
        f"Reading Antimony needs version 3 of its library, {problem}. Run pip install "
        "'antimony>=3'. Linux on Arm has no such package: on another machine, run "
        "jaxtau.load('model.ant').save('model.toml'), and load that file here."
    )


def _check_nesting(text: str) -> None:
    """The library recurses over formulas, and would overflow the stack."""
    code = re.sub(r'"[^"\n]*"|```.*?```|/\*.*?\*/|(?://|#)[^\n]*', "", text, flags=re.S)
    depths = itertools.accumulate(1 if c == "(" else -1 for c in re.findall("[()]", code))
    if max(depths, default=0) > ex.MAX_DEPTH:
        raise ex.too_deep()
    for statement in re.split(r"[;\n]", code.replace("\\\n", "").replace("...\n", "")):
        if len(re.findall(r"[-+*/^!]|&&|\|\|", statement)) > MAX_OPERANDS:
            raise InputError(f"A formula has more than {MAX_OPERANDS:,} operations. Split it up.")


def _last_error(antimony: ModuleType) -> str:
    try:
        return antimony.getLastError().strip()
    except UnicodeDecodeError as error:  # The message quotes one byte of a longer character.
        return f"{error.object.decode(errors='replace').strip()} Names and signs must be ASCII."


def antimony_to_sbml(text: str, path: Path) -> str:
    """The main model of an Antimony file, with its modules flattened."""
    antimony = _antimony()
    _check_nesting(text)
    with _library:
        try:
            antimony.addDirectory(str(path.absolute().parent))
            if antimony.loadAntimonyString(text + "\n") < 0:
                raise InputError(f"This is not valid Antimony: {_last_error(antimony)}")
            return antimony.getSBMLString(antimony.getMainModuleName())
        finally:
            antimony.clearPreviousLoads()
            antimony.clearDirectories()
