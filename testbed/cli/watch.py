"""What `testbed rx` shows while it runs."""

import time
from collections.abc import Callable
from typing import TextIO

from testbed.common.display import Display
from testbed.common.errors import TestbedError
from testbed.export.output import Output
from testbed.link.reception import Reception
from testbed.link.report import BURST_HEADING, burst_row, frame_note, live_table, opening
from testbed.link.tally import Tally
from testbed.receiver.burst import Burst
from testbed.receiver.diagnosis import diagnose

PATIENCE_S = 4.0  # before a live link that yields nothing is diagnosed


class Watch(Output):
    """The live table, and each note once."""

    def __init__(self, reception: Reception, tally: Tally, display: Display) -> None:
        self._reception, self._tally, self._display = reception, tally, display
        self._said: set[str] = set()
        self._began_s = time.monotonic()
        display.note(opening(reception))
        self._say(*reception.source.info.notes)

    def flush(self) -> None:
        reception, display = self._reception, self._display
        self._say(*reception.source.info.notes)
        if reception.counts.unscored:
            self._say("the receiver has fallen behind, and skips the estimators on some bursts, chosen at random")
        if display.is_due():
            lines = [live_table(reception, self._tally, with_bursts=display.is_terminal)]
            if reception.source.info.live and time.monotonic() - self._began_s > PATIENCE_S:
                lines += filter(None, [diagnose(reception.counts)])
            display.status("\n".join(lines))

    def _say(self, *notes: str) -> None:
        for note in notes:
            if note not in self._said:
                self._said.add(note)
                self._display.note(note)


class BurstList(Output):
    def __init__(self, file: TextIO) -> None:
        self._file = file
        print(BURST_HEADING, file=file)

    def burst(self, burst: Burst) -> None:
        print(f"{burst_row(burst)}  {frame_note(burst)}".rstrip(), file=self._file)

    def flush(self) -> None:
        self._file.flush()


def waiting_for(source: str, seconds: float | None, display: Display) -> Callable[[], None]:
    """What to call while a socket's sender is not yet heard. It gives up after `seconds`."""
    began_s: float | None = None

    def waiting() -> None:
        nonlocal began_s
        if began_s is None:
            began_s = time.monotonic()
            display.note(f"waiting for a sender at {source}")
        if seconds is not None and time.monotonic() - began_s > seconds:
            raise TestbedError(f"nothing came from {source} in {seconds:g} s; start its sender, or check the address")

    return waiting
