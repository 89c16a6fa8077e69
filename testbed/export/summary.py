"""A whole run as one JSON object: how far the bursts came, and the scoreboard. docs/results.md lists the keys."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from testbed.export.columns import Run
from testbed.export.jsonl import open_lines
from testbed.export.output import Output
from testbed.iq.outputs import Paths, append
from testbed.receiver.burst import Burst, Counts
from testbed.receiver.findings import KINDS
from testbed.scoring.scoreboard import Scoreboard, Standing

VERSION = 1


class Summary(Output):
    """Written when it is closed: to a file, or to standard output if `path` is None."""

    def __init__(
        self,
        path: Path | None,
        run: Run,
        counts: Counts,
        scoreboard: Scoreboard,
        estimators: tuple[str, ...],
        force: bool = False,
        inputs: Paths = (),
    ) -> None:
        self._file = open_lines(path, force, inputs)
        self._run, self._counts, self._scoreboard, self._estimators = run, counts, scoreboard, estimators
        self._findings = dict.fromkeys(KINDS, 0)

    def burst(self, burst: Burst) -> None:
        for kind in burst.findings.in_words():
            self._findings[kind] += 1

    def close(self) -> None:
        counts, scoreboard = self._counts, self._scoreboard
        n_frames = counts.fcs_ok + counts.fcs_failed + counts.missed
        standings = scoreboard.standings()
        standings |= {name: Standing() for name in self._estimators if name not in standings}
        summary = {
            **self._run,
            "version": VERSION,
            "counts": asdict(counts),
            "fer": 1 - counts.fcs_ok / n_frames if counts.fcs_ok + counts.fcs_failed else None,
            "ber": counts.bit_errors / counts.bits if counts.bits else None,
            "findings": self._findings,
            "estimators": _entries(standings),
            "by_modulation": {name: _entries(scoreboard.standings(name)) for name in scoreboard.modulations},
        }
        with self._file:
            append(self._file, (json.dumps(summary, indent=1, allow_nan=False) + "\n").encode(), "line")


def _entries(standings: Mapping[str, Standing]) -> dict[str, Any]:
    entries = {name: asdict(standing) for name, standing in standings.items()}
    for entry in entries.values():
        entry["interval_db"] = [entry.pop("low_db"), entry.pop("high_db")]
    return entries
