"""What the command does to its own process: the compilation cache, signals and streams."""

import contextlib
import io
import os
import signal
import sys
from typing import TextIO

from jaxtau.cache import use_cache
from jaxtau.errors import InputError

_ENDINGS = ("SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")  # Schedulers send these.
_STANDARD_ERROR = 2  # Its file descriptor.


class Terminated(KeyboardInterrupt):
    """A signal that ends a job as Ctrl-C does. Its argument is the signal's number."""


def take_charge() -> None:
    """Keep compiled code between runs, and let the signals that end a job save its checkpoint."""

    def terminate(number: int, _: object) -> None:
        raise Terminated(number)

    for name in _ENDINGS:
        # One that is ignored, as under nohup, stays so.
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), terminate)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal that has no ± must not lose a result.
        sys.stdout.reconfigure(errors="replace")
    with contextlib.suppress(InputError):  # No home to write in.
        use_cache()


def discard(stream: TextIO) -> None:
    """Send the rest of a stream nowhere, once its reader has gone."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class Messages:
    """Standard error, whose reader may leave, as `head` does, without ending the job."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            discard(self._stream)
        return len(text)


def reserve_output() -> None:
    """Keep standard output for Python, and send what libraries print there to standard error.

    Gloo and NCCL, which join the processes of a job, would put their greetings before its JSON.
    """
    if (stream := sys.__stdout__) is None:
        return
    stream.flush()
    if sys.stdout is stream:
        own = os.dup(stream.fileno())
        sys.stdout = os.fdopen(own, "w", encoding=stream.encoding, errors=stream.errors)
    os.dup2(_STANDARD_ERROR, stream.fileno())
