"""The `jaxtau` command."""

import contextlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import TextIO, cast

from jaxtau import cache
from jaxtau.cli import process
from jaxtau.cli.arguments import parse
from jaxtau.cluster.launch import join
from jaxtau.errors import JaxtauError
from jaxtau.simulation.simulate import KEEP_OTHERS

_KEEP_OTHERS = "To keep the other paths, run a job file with throw = false."  # No flag does that.
_SIGPIPE = 13


def _show_warning(message: object, *details: object, **more: object) -> None:
    if not cache.heal(str(message)):
        print(f"jaxtau: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 0, 1 after an error, or 128 plus a signal's number.

    With no `arguments` it reads the command line, and takes charge of the process.
    """
    launch = None
    messages = cast(TextIO, sys.stderr and process.Messages(sys.stderr))
    with warnings.catch_warnings(), contextlib.redirect_stderr(messages):
        warnings.showwarning = _show_warning
        try:
            work, launch = parse(arguments)
            if arguments is None:
                process.take_charge()
            if launch:
                process.reserve_output()
                join(launch)
            work()
            return 0
        except BrokenPipeError:  # Its reader, such as `head`, has seen enough. The work is done.
            process.discard(sys.stdout)
            return 128 + _SIGPIPE
        except (JaxtauError, OSError, MemoryError) as error:
            message = str(error).replace(KEEP_OTHERS, _KEEP_OTHERS)
            print(f"jaxtau: error: {message}", file=sys.stderr, flush=True)
            code = 1
        except KeyboardInterrupt as interrupt:
            print("jaxtau: interrupted", file=sys.stderr, flush=True)
            code = 128 + (interrupt.args[0] if isinstance(interrupt, process.Terminated) else 2)
        except Exception:
            if not launch:
                raise
            traceback.print_exc()
            code = 1
    if launch:
        os._exit(
            code
        )  # JAX's exit handler would wait for processes that are gone, or that wait for it.
    return code
