"""Results as CSV: a row for each burst and estimator, written as they come."""

import csv
import io
import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from testbed.estimators.model import Estimate
from testbed.estimators.score import Score
from testbed.export.columns import (
    BURST_COLUMNS,
    FORMAT_COLUMNS,
    FRAME_TEXTS,
    LATER_SCORE_COLUMNS,
    SCORE_COLUMNS,
    Run,
    on_carriers,
)
from testbed.export.output import Output
from testbed.export.records import burst_columns, score_columns, scores_of
from testbed.iq.outputs import Paths, append, create
from testbed.phy.waveform import Waveform
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.findings import Findings


class CsvResults(Output):
    def __init__(self, path: Path, run: Run, waveform: Waveform, force: bool = False, inputs: Paths = ()) -> None:
        self._run, self._waveform = run, waveform
        self._no_channel = [""] * (2 * waveform.n_used)
        self._file = create(path, force, inputs)
        channel = [f"{part}_{carrier}".replace("-", "m") for carrier in waveform.carriers for part in ("re", "im")]
        first = ["kind", *BURST_COLUMNS, "floor_db", "estimator", *SCORE_COLUMNS, "reason", *run]
        later = ["weighted_evm_db", "reference_is_true", *LATER_SCORE_COLUMNS, *FRAME_TEXTS, *FORMAT_COLUMNS]
        self._before, self._after = first, [*later, "pdu_verdicts", *Findings._fields, "warning", "clock_std_ppm"]
        self._write([[*self._before, *channel, *self._after]])

    def burst(self, burst: Burst) -> None:
        rows, scores, common = [], scores_of(burst), burst_columns(burst) | self._run
        if burst.reference:
            scores.append(("(reference)", Score(Estimate(burst.reference.response))))
        for name, score in scores:
            record = common | score_columns(name, score)
            before, after = ([cell(record[column]) for column in part] for part in (self._before, self._after))
            rows.append([*before, *self._channel(burst, score.estimate), *after])
        self._write(rows)

    def close(self) -> None:
        self._file.close()

    def _channel(self, burst: Burst, estimate: Estimate | None) -> list[str]:
        if estimate is None:
            return self._no_channel
        parts = np.ascontiguousarray(on_carriers(self._waveform, burst, estimate.response), np.complex128).view(
            np.float64
        )
        return [f"{part:.7g}" if math.isfinite(part) else "" for part in parts.tolist()]

    def _write(self, rows: Iterable[Iterable[str]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        append(self._file, text.getvalue().encode(errors="replace"))


def cell(value: object) -> str:
    """A value as a spreadsheet should see it: text never as a formula, and what was not measured as an empty cell."""
    if isinstance(value, str):
        # Where the list separator is a semicolon or a tab, a spreadsheet begins a new cell after one.
        return re.sub(r"""(^|[;\t])(?=[\s"]*[-=+@])""", r"\1'", " ".join(value.splitlines()))
    if isinstance(value, float | np.floating):
        return f"{value:.10g}" if math.isfinite(value) else ""
    return str(int(value)) if isinstance(value, int | np.integer | np.bool_) else ""
