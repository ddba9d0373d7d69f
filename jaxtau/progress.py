"""A progress bar that appears only when work takes a while."""

import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm.auto import tqdm

_DELAY = 1.0  # Seconds. A bar for shorter work would only flicker.


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class Progress:
    """Counts finished paths. `show=None` draws only on a terminal or in a notebook."""

    def __init__(self, total: int | None, show: bool | None, unit: str = "paths") -> None:
        interactive = _in_notebook() or bool(sys.stderr and sys.stderr.isatty())
        self._show = interactive if show is None else show
        self._total, self._unit, self._began = total, unit, time.monotonic()
        self._bar: tqdm | None = None
        self._ticks = 0.0

    def report(self, done: float) -> None:
        """Show how much is done."""
        if self._bar is None and self._show and time.monotonic() - self._began > _DELAY:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=self._total, initial=done, unit=f" {self._unit}", unit_scale=True, leave=False
            )
        if self._bar is not None:
            self._bar.update(done - self._bar.n)

    def tick(self, more: float = 1) -> None:
        """Show that some more is done."""
        self._ticks += more
        self.report(self._ticks)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
