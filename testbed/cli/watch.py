"""What `testbed rx` shows while it runs."""

from typing import TextIO

from testbed.common.display import Display
from testbed.export.output import Output
from testbed.link.report import BURST_HEADING, burst_row, frame_note, live_table
from testbed.link.rx_run import RxRun
from testbed.receiver.results.burst import Burst


class Watch(Output):
    """The live table."""

    def __init__(self, run: RxRun, display: Display) -> None:
        self._run, self._display = run, display

    def flush(self) -> None:
        run, display = self._run, self._display
        if display.is_due():
            table = live_table(run.reception, run.tally, with_bursts=display.is_terminal)
            display.status("\n".join(filter(None, [table, run.live_diagnosis()])))


class BurstList(Output):
    def __init__(self, file: TextIO) -> None:
        self._file = file
        print(BURST_HEADING, file=file)

    def burst(self, burst: Burst) -> None:
        print(f"{burst_row(burst)}  {frame_note(burst)}".rstrip(), file=self._file)

    def flush(self) -> None:
        self._file.flush()
