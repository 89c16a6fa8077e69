"""Notes and progress on standard error: redrawn in place on a terminal, and as occasional lines elsewhere."""

import logging
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.live import Live

REDRAW_S = 0.25
FIRST_LINE_S, LAST_LINE_S = 2.0, 60.0  # in a log, each status waits a little longer than the one before
LINE_GROWTH = 1.2

_log = logging.getLogger("testbed")  # says that kernels are being compiled


class Display:
    """`in_place` is False where results are printed to the same terminal."""

    def __init__(self, quiet: bool = False, in_place: bool = True) -> None:
        self.quiet = quiet
        self.is_terminal = in_place and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._interval_s = REDRAW_S if self.is_terminal else FIRST_LINE_S
        self._due_s: float | None = None
        self._live: Live | None = None

    def is_due(self) -> bool:
        """Whether it is time to call `status` again. The clock starts at the first call, when loading is over."""
        if self._due_s is None:
            self._due_s = time.monotonic() + self._interval_s
        return not self.quiet and time.monotonic() >= self._due_s

    def note(self, text: str) -> None:
        """Lines that stay."""
        if not self.quiet:
            self._print(text)

    def warn(self, text: str) -> None:
        """A note that puts a result in doubt, and so is shown even when all else is quiet."""
        self._print(f"testbed: {'warning: ' * (not text.startswith('warning'))}{text}" if self.quiet else text)

    def _print(self, text: str) -> None:
        if live := self._live:
            _unless_closed(lambda: live.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True))
        else:
            _unless_closed(lambda: print(text, file=sys.stderr, flush=True))

    def status(self, text: str) -> None:
        """Lines that the next status replaces."""
        if self.is_terminal:
            _unless_closed(lambda: self._redraw(text))
        else:
            self.note(text)
            self._interval_s = min(self._interval_s * LINE_GROWTH, LAST_LINE_S)
        self._due_s = time.monotonic() + self._interval_s

    def conclude(self, text: str) -> None:
        """Lines that stay, in place of the status."""
        self.clear()
        self.note(text)

    def clear(self) -> None:
        live, self._live = self._live, None
        if live:
            _unless_closed(live.stop)

    def __enter__(self) -> Self:
        self._log_level = _log.level
        if self.quiet:
            _log.setLevel(logging.ERROR)
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()
        _log.setLevel(self._log_level)

    def _redraw(self, text: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        if self._live is None:
            self._live = Live(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False)
            self._live.start()
        self._live.update(Text(text, no_wrap=True, overflow="ellipsis"), refresh=True)


def _unless_closed(show: Callable[[], None]) -> None:
    """A terminal that has gone must not stop a recording from being finished, or a radio from being silenced."""
    with suppress(OSError):
        show()
