"""The `jaxtau` command."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxtau.cli.arguments import parse
from jaxtau.cli.jobs import run_job
from jaxtau.errors import JaxtauError


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"jaxtau: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 0, 1 after an error, or 130 after Ctrl-C."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            run_job(parse(arguments))
        except (JaxtauError, OSError, MemoryError) as error:
            print(f"jaxtau: error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("jaxtau: interrupted", file=sys.stderr)
            return 130
    return 0
