"""Jobs: a model, a verb and its arguments, from a file or from the command line."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxtau.arrays import as_floats, whole_number
from jaxtau.cli.reports import report
from jaxtau.engine.simulate import simulate
from jaxtau.engine.summarize import summarize
from jaxtau.engine.trajectory import trajectory
from jaxtau.errors import InputError, unknown_name
from jaxtau.formats import results
from jaxtau.formats.files import (
    as_path,
    check_keys,
    check_writable,
    naming,
    read_text,
    read_toml,
    writing,
)
from jaxtau.formats.models import example, example_names, load
from jaxtau.model.network import Network
from jaxtau.model.times import MAX_OUTPUTS

FORMAT_VERSION = 1
VERBS: dict[str, Callable[..., Any]] = {
    "simulate": simulate,
    "summarize": summarize,
    "trajectory": trajectory,
}
_PICTURES = (".png", ".pdf", ".svg")
_JOB_KEYS = ("model", "verb", "molecules_per_unit", "output", "plot")


@dataclasses.dataclass(frozen=True)
class Job:
    """What to run, and where its results go. `folder` is where to look for the model."""

    model: str
    verb: str
    arguments: dict[str, Any]
    folder: Path = Path()
    molecules_per_unit: float | None = None
    output: str | None = None
    plot: str | None = None
    overwrite: bool = False


def read_job(path: Path) -> Job:
    """The job in a TOML file."""
    with naming(path):
        document = read_toml(read_text(path), FORMAT_VERSION)
        if "species" in document:
            raise InputError("This is a model, not a job. Run it with `jaxtau simulate`.")
        verb = document.setdefault("verb", "simulate")
        if not isinstance(verb, str) or verb not in VERBS:
            raise unknown_name("verb", verb, VERBS)
        _, *parameters = inspect.signature(VERBS[verb]).parameters.values()
        required = ["model", *(p.name for p in parameters if p.default is p.empty)]
        check_keys(document, [*_JOB_KEYS, *(p.name for p in parameters)], required, "the job")
    own = {key: document.pop(key) for key in _JOB_KEYS if key in document}
    return Job(arguments=document, folder=path.parent, **own)


def _network(job: Job) -> Network:
    path = job.folder / as_path(job.model)
    if path.is_file() or path.suffix or Path(job.model).name != job.model:
        return load(path, molecules_per_unit=job.molecules_per_unit)
    if job.molecules_per_unit is not None:
        raise InputError("molecules_per_unit is for SBML and Antimony files, not for examples.")
    try:
        return example(job.model)
    except InputError:
        raise unknown_name("model file or example", job.model, example_names()) from None


def _decoded(arguments: dict[str, Any]) -> dict[str, Any]:
    """The verb's arguments, with the table that stands for a grid expanded."""
    arguments = dict(arguments)
    if isinstance(grid := arguments.get("times"), dict):
        check_keys(grid, ("until", "points"), ["until"], "times")
        points = whole_number(grid.get("points", 101), "points", 1, MAX_OUTPUTS)
        first, last = (
            as_floats(arguments.get("start", 0), "start"),
            as_floats(grid["until"], "until"),
        )
        if not np.all(first <= last) or not np.all(np.isfinite(last)):
            raise InputError(
                f"until is {last}. It must be finite, and not before the start, {first}."
            )
        arguments["times"] = np.linspace(first, last, points) if points > 1 else last
    return arguments


def run_job(job: Job) -> None:
    """Run a job, print its report and write its files."""
    for name, suffixes in ((job.output, results.SUFFIXES), (job.plot, _PICTURES)):
        if name is not None:
            check_writable(as_path(name), suffixes, job.overwrite)
    result = VERBS[job.verb](_network(job), **_decoded(job.arguments))
    if job.output:
        result.save(job.output, overwrite=job.overwrite)
    print(report(result))
    if job.plot:
        import matplotlib

        matplotlib.use("agg")
        with writing(as_path(job.plot), _PICTURES, job.overwrite) as partial:
            np.ravel(result.plot())[0].figure.savefig(partial, dpi=150)
    for name in filter(None, (job.output, job.plot)):
        print(f"Wrote {name}")
