"""Running a job: its checkpoint, its files and its report."""

import contextlib
import hashlib
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtau.cli.jobs import VERBS, Job
from jaxtau.cli.products import Product, product_of
from jaxtau.cli.streaming import LARGE, Stream
from jaxtau.cli.sweeps import run_sweep
from jaxtau.engine.cluster import agreed, resolve_seed
from jaxtau.engine.journal import Journal, recording
from jaxtau.errors import InputError
from jaxtau.formats import results
from jaxtau.formats.display import as_text
from jaxtau.formats.files import as_path, check_writable, remove_partial, writing
from jaxtau.formats.plain import plain
from jaxtau.formats.toml_model import to_toml
from jaxtau.model.network import Network
from jaxtau.version import VERSION

_PICTURES = (".png", ".pdf", ".svg")


def _fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()


def _journal(job: Job, network: Network, arguments: dict[str, Any], seed: Any) -> Journal | None:
    """The job's checkpoint, after checking that its files can be written."""
    for name, suffixes in ((job.output, results.SUFFIXES), (job.plot, _PICTURES)):
        if name is not None:
            check_writable(as_path(name), suffixes, job.overwrite)
    if not (name := job.checkpoint or (job.output and f"{job.output}.checkpoint")):
        return None
    if name in (job.output, job.plot):
        raise InputError(f"{name} cannot be both a result and the checkpoint. Name another.")
    check_writable(as_path(name), [as_path(name).suffix.lower()], True)
    settled = {k: vars(v) if k == "data" else v for k, v in arguments.items()}
    settled = {k: v for k, v in settled.items() if k not in ("threads", "progress", "batch_size")}
    header = {
        "model": _fingerprint(to_toml(network)),
        "job": _fingerprint([job.verb, settled, job.sweep]),
    }
    translated = as_path(job.model).suffix.lower() not in ("", ".toml")
    journal = Journal(as_path(name), header | {"release": VERSION, "seed": seed}, translated)
    if journal.set_aside:
        _say(
            f"the checkpoint {name} is of a job that failed, or of a model that this release reads "
            f"otherwise, so its work is redone. It is kept as {journal.set_aside}"
        )
    if journal.origin:
        release = journal.origin.get("release", VERSION)
        _say(f"found the checkpoint {name}{f', from jaxtau {release}' * (release != VERSION)}")
        if job.output:
            remove_partial(as_path(job.output))
    return journal


def _say(message: str) -> None:
    print(f"jaxtau: {message}", file=sys.stderr, flush=True)


def _report_reuse(journal: Journal) -> None:
    if journal.restored:
        _say(f"took {journal.restored:,} batches from the checkpoint")
    if (unused := journal.found - journal.restored) > 0:
        _say(
            f"{unused:,} recorded batches could not be reused, so that work was redone. Another "
            "release computed them differently, or other threads or processes divided the paths"
        )


def _produce(job: Job, network: Network, arguments: dict[str, Any], output: Path | None) -> Product:
    if job.sweep is not None:
        return run_sweep(VERBS[job.verb], network, arguments, job.sweep, output)
    if job.verb == "simulate" and job.output:
        stream = Stream(network, arguments)
        if job.stream or stream.bytes > LARGE:
            return stream.run(output)
    return product_of(VERBS[job.verb](network, **arguments), output)


def run_job(job: Job) -> None:
    """Run a job. Its first process keeps the checkpoint, writes the files and prints the report."""
    if job.stream and (job.verb != "simulate" or not job.output or job.sweep is not None):
        raise InputError("stream is for the verb simulate, with an output and no sweep.")
    network, leads = job.network(), jax.process_index() == 0
    arguments, journal, refusal = job.decoded(network), None, None
    seed = resolve_seed(arguments.get("seed"))
    try:
        journal = _journal(job, network, arguments, seed) if leads else None
    except (InputError, OSError) as error:  # Sent, so that every process can raise it.
        refusal = InputError(str(error))
    if not leads:
        arguments["progress"] = False
    with recording(journal), contextlib.ExitStack() as files:
        refusal, arguments["seed"] = agreed((refusal, journal.header["seed"] if journal else seed))
        if refusal:
            raise refusal
        output, picture = (
            files.enter_context(writing(as_path(name), suffixes, job.overwrite))
            if name and leads
            else None
            for name, suffixes in ((job.output, results.SUFFIXES), (job.plot, _PICTURES))
        )
        product = _produce(job, network, arguments, output)
        if leads:
            print(json.dumps(product.record()) if job.json else as_text(product.view()), flush=True)
        if picture:
            import matplotlib

            matplotlib.use("agg")
            np.ravel(product.plot())[0].figure.savefig(picture, dpi=150)
    if journal:
        _report_reuse(journal)
    for name in filter(None, (job.output, job.plot) if leads else ()):
        print(f"Wrote {name}", file=sys.stderr if job.json else sys.stdout)
