"""A reception as `testbed rx` and the Python API both run it: with its statistics, its warnings and its summary."""

import time
from collections.abc import Callable
from typing import Any

from testbed.common.errors import TestbedError
from testbed.export.columns import describe_run
from testbed.export.output import Output
from testbed.export.summary import summarise
from testbed.link.advice import advise
from testbed.link.reception import Reception
from testbed.link.report import score_warnings
from testbed.link.rx_settings import RxSettings
from testbed.link.tally import Tally
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.diagnosis import diagnose

PATIENCE_S = 4.0  # before a live link that yields nothing is diagnosed
FALLEN_BEHIND = "the receiver has fallen behind, and skips the estimators on some bursts, chosen at random"


class RxRun(Output):
    """Whatever puts a figure in doubt goes to `warn`: at once if it can, and else from `conclude`.

    The source's routine notes go to `note`.
    """

    def __init__(
        self,
        rx_settings: RxSettings,
        warn: Callable[[str], None],
        waiting: Callable[[], None] | None = None,
        most_bursts: int | None = None,
        note: Callable[[str], None] = lambda text: None,
    ) -> None:
        self._warn, self._note = warn, note
        self._noted: set[str] = set()
        self._said: dict[str, None] = {}  # an ordered set
        self._closing: list[str] | None = None
        self.reception = Reception(rx_settings, self._say, waiting)
        self.reception.receiver.most_bursts = most_bursts
        self.tally = Tally(with_level=self.reception.source.info.live)
        self.reception.add(self.tally)
        self.reception.add(self)
        self._began_s = time.monotonic()

    @property
    def warnings(self) -> list[str]:
        """All so far. Those that judge the whole run are added once it has ended."""
        return [*self._said, *(self._closing_warnings() if self.reception.ended else ())]

    def live_diagnosis(self) -> str | None:
        """Why a live source has long yielded few bursts or none."""
        is_due = self.reception.source.info.live and time.monotonic() - self._began_s > PATIENCE_S
        return diagnose(self.reception.counts) if is_due else None

    def stop(self) -> None:
        """End it where it is, and release the source."""
        reception = self.reception
        reception.was_stopped |= not reception.ended
        reception.ended = True
        reception.close()

    def conclude(self) -> None:
        for text in self._closing_warnings():
            self._warn(text)

    def summary(self) -> dict[str, Any]:
        reception = self.reception
        run, estimators = describe_run(reception.source, reception.settings.waveform), reception.rx_settings.estimators
        return summarise(run, reception.counts, reception.scoreboard, estimators, self.tally.found, self.warnings)

    def burst(self, burst: Burst) -> None:
        burst.simulated = self.reception.source.info.simulated

    def flush(self) -> None:
        info = self.reception.source.info
        for note in (*info.notes, *[FALLEN_BEHIND] * bool(self.reception.counts.unscored)):
            if note not in self._noted:
                self._noted.add(note)
                (self._note if note in info.routine_notes else self._say)(note)

    def _say(self, text: str) -> None:
        self._said[text] = None
        self._warn(text)

    def _closing_warnings(self) -> list[str]:
        if self._closing is None:
            self._closing = [*score_warnings(self.reception), *advise(self.reception, self.tally)]
        return self._closing


def waiting_for(
    address: str, seconds: float | None, say: Callable[[str], None], after_s: float = 0
) -> Callable[[], None]:
    """What to call while a socket's sender is not yet heard. It says so once, and gives up after `seconds`."""
    began_s: float | None = None
    is_said = False

    def waiting() -> None:
        nonlocal began_s, is_said
        began_s = began_s or time.monotonic()
        if not is_said and time.monotonic() - began_s >= after_s:
            is_said = True
            say(f"waiting for a sender at {address}")
        if seconds is not None and time.monotonic() - began_s > seconds:
            raise TestbedError(f"nothing came from {address} in {seconds:g} s; start its sender, or check the address")

    return waiting
