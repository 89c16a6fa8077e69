"""The files that a reception writes. All are checked before any is touched."""

import os
from dataclasses import dataclass
from pathlib import Path

from testbed.common.errors import UsageError
from testbed.export.columns import describe_run
from testbed.export.jsonl import JsonLines
from testbed.export.pcap import PcapFrames
from testbed.export.recorder import Recorder
from testbed.export.results import check_results_name, open_results
from testbed.export.summary import Summary
from testbed.iq.open import is_radio, is_socket
from testbed.iq.outputs import check_output
from testbed.iq.writers import files_written
from testbed.link.rx_run import RxRun

STANDARD_OUTPUT = "-"


@dataclass(frozen=True)
class Destinations:
    """Names as they were typed; "-" is standard output."""

    jsonl: str | None = None
    summary: str | None = None
    record: str | None = None
    pcap: str | None = None
    results: tuple[str, ...] = ()
    force: bool = False
    inputs: tuple[str | Path, ...] = ()  # never overwritten

    def check(self) -> None:
        taken: dict[Path, str] = {}
        for flag, name in self._named():
            if not name.strip() or is_radio(name) or is_socket(name):
                raise UsageError(f"{flag} needs the name of a file, not {name!r}")
            if flag == "--export":
                check_results_name(_path(name), self.force)
            for path in files_written(_path(name)) if flag == "--record" else [_path(name)]:
                check_output(path, self.force, self.inputs)
                place = path if name == STANDARD_OUTPUT else path.resolve()
                if place in taken and place != Path(os.devnull):
                    raise UsageError(f"{taken[place]} and {flag} both write to {path}; give each its own file")
                taken[place] = flag

    @property
    def use_standard_output(self) -> bool:
        return any(name == STANDARD_OUTPUT for _, name in self._named())

    def open(self, run: RxRun) -> None:
        reception = run.reception
        source, waveform, guard = reception.source, reception.settings.waveform, (self.force, self.inputs)
        if self.pcap:  # first, since it refuses some waveforms
            reception.add(PcapFrames(_path(self.pcap), source, waveform, *guard))
        if self.record:
            reception.add(Recorder(self.record, source, waveform, *guard))
        for name in self.results:
            reception.add(open_results(_path(name), source, waveform, *guard))
        if self.jsonl:
            path = None if self.jsonl == STANDARD_OUTPUT else _path(self.jsonl)
            reception.add(JsonLines(path, describe_run(source, waveform), reception.rx_settings.estimators, *guard))
        if self.summary:
            path = None if self.summary == STANDARD_OUTPUT else _path(self.summary)
            reception.add(Summary(path, run.summary, *guard))

    def _named(self) -> list[tuple[str, str]]:
        named = [("--jsonl", self.jsonl), ("--summary", self.summary), ("--record", self.record), ("--pcap", self.pcap)]
        return [(flag, name) for flag, name in named if name is not None] + [
            ("--export", name) for name in self.results
        ]


def _path(name: str) -> Path:
    return Path(name).expanduser()
