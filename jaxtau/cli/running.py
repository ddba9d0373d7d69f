"""Running a job: its checkpoint, its files and its report."""

import contextlib
import hashlib
import inspect
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtau.arrays import Seed
from jaxtau.cli.jobs import VERBS, Job
from jaxtau.cli.output import JobOutput, output_of
from jaxtau.cli.streaming import LARGE, SlabWriter
from jaxtau.cli.sweeps import run_sweep
from jaxtau.cluster.checkpoint import Checkpoint, recording
from jaxtau.cluster.processes import agreed, resolve_seed
from jaxtau.errors import InputError
from jaxtau.files import as_path, check_writable, remove_partial, writing
from jaxtau.inference.data.observations import Observations
from jaxtau.model.network import Network
from jaxtau.model.text import to_toml
from jaxtau.results import storage as results
from jaxtau.results.records import plain
from jaxtau.results.reports import as_text
from jaxtau.version import VERSION

_PICTURES = (".png", ".pdf", ".svg")


def _fingerprint(value: object) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()


def _data_fields(data: Observations, network: Network) -> dict[str, object]:
    """What a fit depends on. Only an incidence makes it matter whether the times were dates."""
    more = ("origin",) * bool(network.incidence) + ("conditions",) * bool(data.conditions)
    return {
        name: getattr(data, name) for name in ("names", "times", "values", "paths", "rows", *more)
    }


def _open_checkpoint(
    job: Job, network: Network, arguments: dict[str, Any], seed: Seed | None
) -> Checkpoint | None:
    """The job's checkpoint, after checking that its files can be written."""
    for name, suffixes in ((job.output, results.SUFFIXES), (job.plot, _PICTURES)):
        if name is not None:
            check_writable(as_path(name), suffixes, job.overwrite)
    if not (name := job.checkpoint or (job.output and f"{job.output}.checkpoint")):
        return None
    if name in (job.output, job.plot):
        raise InputError(f"{name} cannot be both a result and the checkpoint. Name another.")
    check_writable(as_path(name), [as_path(name).suffix.lower()], True)
    settled = {k: _data_fields(v, network) if k == "data" else v for k, v in arguments.items()}
    settled = {k: v for k, v in settled.items() if k not in ("threads", "progress", "batch_size")}
    header = {
        "model": _fingerprint(to_toml(network, amounts=False)),
        "job": _fingerprint([job.verb, settled, job.sweep]),
    }
    translated = as_path(job.model).suffix.lower() not in ("", ".toml")
    checkpoint = Checkpoint(as_path(name), header | {"release": VERSION, "seed": seed}, translated)
    if checkpoint.set_aside:
        _say(
            f"the checkpoint {name} is of a job that failed, or of a model that this release reads "
            f"otherwise, so its work is redone. It is kept as {checkpoint.set_aside}"
        )
    if checkpoint.origin:
        release = checkpoint.origin.get("release", VERSION)
        _say(f"found the checkpoint {name}{f', from jaxtau {release}' * (release != VERSION)}")
        for written in filter(None, (job.output, job.plot)):
            remove_partial(as_path(written))
    return checkpoint


def _say(message: str) -> None:
    print(f"jaxtau: {message}", file=sys.stderr, flush=True)


def _report_reuse(checkpoint: Checkpoint) -> None:
    if checkpoint.points:
        _say(f"took {checkpoint.points:,} points of the sweep from the checkpoint")
    if checkpoint.restored:
        _say(f"took {checkpoint.restored:,} batches from the checkpoint")
    if (unused := checkpoint.found - checkpoint.restored) > 0:
        _say(
            f"{unused:,} recorded batches could not be reused, so that work was redone. Another "
            "release computed them differently, or other threads or processes divided the paths"
        )


def _produce(
    job: Job, network: Network, arguments: dict[str, Any], output: Path | None
) -> JobOutput | None:
    if job.sweep is not None:
        return run_sweep(VERBS[job.verb], network, arguments, job.sweep, output, job.json)
    if job.verb == "simulate" and job.output:
        stream = SlabWriter(network, arguments)
        if job.stream or stream.bytes > LARGE:
            return stream.run(output)
    return output_of(VERBS[job.verb](network, **arguments), output)


def _draw(job: Job, made: JobOutput) -> None:
    if job.plot:
        import matplotlib

        matplotlib.use("agg")
        with writing(as_path(job.plot), _PICTURES, job.overwrite) as picture:
            np.ravel(made.plot())[0].figure.savefig(picture, dpi=150)


def run_job(job: Job) -> None:
    """Run a job. Its first process keeps the checkpoint, writes the files and prints the report."""
    if job.stream and (job.verb != "simulate" or not job.output or job.sweep is not None):
        raise InputError("stream is for the verb simulate, with an output and no sweep.")
    network, leads = job.network(), jax.process_index() == 0
    arguments, checkpoint, refusal = job.decoded(network), None, None
    seed = resolve_seed(arguments.get("seed"))
    try:
        checkpoint = _open_checkpoint(job, network, arguments, seed) if leads else None
    except (InputError, OSError) as error:  # Sent, so that every process can raise it.
        refusal = InputError(str(error))
    if not leads:
        arguments["progress"] = False
    undrawn = None
    with recording(checkpoint), contextlib.ExitStack() as files:
        refusal, seed = agreed((refusal, checkpoint.header["seed"] if checkpoint else seed))
        if "seed" in inspect.signature(VERBS[job.verb]).parameters:
            arguments["seed"] = seed
        if refusal:
            raise refusal
        output = None
        if job.output and leads:
            output = as_path(job.output)
            output = files.enter_context(writing(output, results.SUFFIXES, job.overwrite))
        made = _produce(job, network, arguments, output)
        if not (made and leads):
            return
        try:
            _draw(job, made)
        except Exception as error:  # The result is saved and reported all the same.
            undrawn = error
    # Only now, since whatever reads the report may have gone.
    if checkpoint:
        _report_reuse(checkpoint)
    print(json.dumps(made.record()) if job.json else as_text(made.report()), flush=True)
    for name in filter(None, (job.output, None if undrawn else job.plot)):
        print(f"Wrote {name}", file=sys.stderr if job.json else sys.stdout, flush=True)
    if undrawn:
        raise undrawn
