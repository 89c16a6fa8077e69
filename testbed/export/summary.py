"""A whole run as one JSON object: how far the bursts came, and the scoreboard. docs/results.md lists the keys."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from testbed.export.columns import Run
from testbed.export.jsonl import open_lines
from testbed.export.output import Output
from testbed.iq.outputs import Paths, append
from testbed.receiver.results.burst import Counts
from testbed.receiver.results.findings import KINDS
from testbed.scoring.scoreboard import Scoreboard, Standing

VERSION = 1


class Summary(Output):
    """Writes what `summary` gives when it is closed: to a file, or to standard output if `path` is None."""

    def __init__(
        self, path: Path | None, summary: Callable[[], dict[str, Any]], force: bool = False, inputs: Paths = ()
    ) -> None:
        self._file, self._summary = open_lines(path, force, inputs), summary

    def close(self) -> None:
        with self._file:
            append(self._file, (json.dumps(self._summary(), indent=1, allow_nan=False) + "\n").encode(), "line")


def summarise(
    run: Run,
    counts: Counts,
    scoreboard: Scoreboard,
    estimators: Sequence[str],
    found: Mapping[str, int],
    warnings: Sequence[str],
) -> dict[str, Any]:
    """`found` counts the bursts with each kind of finding."""
    n_frames = counts.fcs_ok + counts.fcs_failed + counts.missed
    standings = scoreboard.standings()
    standings |= {name: Standing() for name in estimators if name not in standings}
    return {
        **run,
        "version": VERSION,
        "counts": asdict(counts),
        "fer": 1 - counts.fcs_ok / n_frames if counts.fcs_ok + counts.fcs_failed else None,
        "ber": counts.bit_errors / counts.bits if counts.bits else None,
        "findings": {kind: found.get(kind, 0) for kind in KINDS},
        "estimators": _entries(standings),
        "by_modulation": {name: _entries(scoreboard.standings(name)) for name in scoreboard.modulations},
        "warnings": list(warnings),
    }


def _entries(standings: Mapping[str, Standing]) -> dict[str, Any]:
    entries = {name: asdict(standing) for name, standing in standings.items()}
    for entry in entries.values():
        entry["interval_db"] = [entry.pop("low_db"), entry.pop("high_db")]
    return entries
