"""The command line, read into a job."""

import argparse
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxtau.cli.jobs import Job, read_job
from jaxtau.errors import InputError
from jaxtau.formats.models import example_names
from jaxtau.steppers import STEPPERS
from jaxtau.version import VERSION

_SETTINGS: dict[str, tuple[type, str]] = {
    "step": (float, "the length of a leap, or of the mesh's step"),
    "theta": (float, "where a trapezoidal leap is split"),
    "epsilon": (float, "the relative change allowed in an adaptive leap"),
    "exit_probability": (float, "the chance allowed that a hybrid or mixed leap goes negative"),
    "rule": (str, "species or propensity for adaptive; cost or pareto for mixed"),
}


def _numbers(text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers such as 0,1,2.5, not {text!r}"
        ) from None


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        if name:
            return name.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}")


def _add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="FILE", help="save the result: .nc or .csv")
    parser.add_argument("--plot", metavar="FILE", help="save a figure: .png, .pdf or .svg")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", help=f"a .toml, .xml, .ant or .net file, or one of: {', '.join(example_names())}")
    pairs: dict[str, Any] = {"type": _assignment, "action": "append", "metavar": "NAME=VALUE"}
    add("-p", "--parameter", dest="parameters", help="set a parameter; may be repeated", **pairs)
    add("-i", "--initial", help="set an initial count; may be repeated", **pairs)
    add("--molecules-per-unit", type=float, metavar="N", help="rescale an SBML file's amounts")
    add("--start", type=float, metavar="T", help="when paths begin (default 0)")
    add("--seed", type=int, help="default: drawn, and printed")
    add("--max-steps", type=float, metavar="N", help="flag a path after this many steps")
    add("--threads", type=int, metavar="N", help="default: every core")
    for name, (kind, meaning) in _SETTINGS.items():
        add(f"--{name.replace('_', '-')}", type=kind, help=meaning)
    _add_files(parser)


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    add, grid = parser.add_argument, parser.add_mutually_exclusive_group(required=True)
    grid.add_argument("-t", "--until", type=float, metavar="T", help="the end of an even grid")
    grid.add_argument("--times", type=_numbers, metavar="T1,T2,...", help="the output times")
    add("--points", type=float, metavar="N", help="the times on the even grid (default 101)")
    add("-n", "--paths", type=float, metavar="N", help="default 1")
    add("-m", "--method", help=f"one of: {', '.join(STEPPERS)} (default direct)")
    add("--keep", action="append", metavar="NAME", help="keep only these; may be repeated")
    add("--stop", metavar="CONDITION", help="end each path when this holds, as in 'I == 0'")
    add("--summarize", action="store_true", help="keep statistics, not paths")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("jaxtau", description="Stochastic reaction networks on JAX.")
    parser.add_argument("--version", action="version", version=f"jaxtau {VERSION}")
    commands = parser.add_subparsers(dest="verb", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would stop working when a flag is added.
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _add_simulate(command("simulate", "simulate paths of a model"))
    run = command("run", "run a job file")
    run.add_argument("job", type=Path, help="a TOML file that names a model, a verb and arguments")
    _add_files(run)
    return parser


def parse(arguments: Sequence[str] | None) -> Job:
    """The job that a command line asks for."""
    given = {k: v for k, v in vars(_parser().parse_args(arguments)).items() if v is not None}

    def taken(*keys: str) -> dict[str, Any]:
        return {key: given.pop(key) for key in keys if key in given}

    own = taken("output", "plot", "overwrite", "molecules_per_unit")
    verb = given.pop("verb")
    if verb == "run":
        return dataclasses.replace(read_job(given["job"]), **own)
    if grid := taken("until", "points"):
        if "times" in given:
            raise InputError("--points goes with --until, not with --times.")
        given["times"] = grid
    if (settings := taken(*_SETTINGS)) or "method" in given:
        if "method" not in given:
            raise InputError(
                f"--{next(iter(settings))} needs a --method that has it, such as euler."
            )
        given["method"] = {"name": given["method"], **settings}
    given |= {key: dict(pairs) for key, pairs in taken("parameters", "initial").items()}
    verb = "summarize" if given.pop("summarize", False) else verb
    return Job(given.pop("model"), verb, given, **own)
