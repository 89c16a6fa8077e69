"""Results as arrays in a .npz or .mat file. They wait in a journal until the run ends."""

import json
import math
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from testbed.common.arrays import Ints
from testbed.common.errors import UsageError
from testbed.estimators.score import Score
from testbed.export.array_files import BURSTS, ESTIMATORS, HEADER, describe_tables, save_arrays, scores_part
from testbed.export.columns import (
    BURST_COLUMNS,
    FORMAT_COLUMNS,
    FRAME_TEXTS,
    LATER_BURST_COLUMNS,
    LATER_SCORE_COLUMNS,
    SCORE_COLUMNS,
    Run,
    format_values,
    frame_texts,
    on_carriers,
)
from testbed.export.output import Output
from testbed.iq.journal import Journal
from testbed.iq.outputs import Paths, check_output
from testbed.phy.waveform import Waveform
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.findings import Findings

_WAITING_BYTES = 1 << 15  # so little is at stake when the disk fills
_BURST_COLUMNS = (*BURST_COLUMNS, *LATER_BURST_COLUMNS)
_SCORE_COLUMNS = SCORE_COLUMNS | LATER_SCORE_COLUMNS
_WHOLE_NUMBERS = ("start", "n_samples", "length")


class _Table:
    """Records on their way to one part of the journal."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self.dtype, self.n_rows, self.waiting = dtype, 0, bytearray()

    def append(self, values: Sequence[object]) -> None:
        record = tuple(math.nan if value is None else value for value in values)
        self.waiting += np.array(record, self.dtype).tobytes()
        self.n_rows += 1

    def extend(self, columns: Sequence[object], n_rows: int) -> None:
        records = np.empty(n_rows, self.dtype)
        for name, values in zip(self.dtype.names or (), columns, strict=True):
            records[name] = math.nan if values is None else values
        self.waiting += records.tobytes()
        self.n_rows += n_rows

    def pad(self, n_rows: int) -> None:
        """Rows of NaN, for the bursts on which an estimator did not run."""
        while self.n_rows < n_rows:
            self.append([None] * len(self.dtype.names or ()))


def check_unfinished(path: Path, force: bool) -> None:
    """The journal of an earlier run is a result too, and is not overwritten without `force`."""
    if (journal := Journal(path)).exists() and not force:
        fix = f"save them with {journal.command()}, or add --force to drop them"
        raise UsageError(f"{journal.folder} holds the results of a run that has not finished; {fix}")


class ArrayResults(Output):
    def __init__(self, path: Path, run: Run, waveform: Waveform, force: bool = False, inputs: Paths = ()) -> None:
        check_output(path, force, inputs)
        self._waveform = waveform
        response = (np.complex64, (waveform.n_used,))
        measured = [(name, np.int64 if name in _WHOLE_NUMBERS else np.float64) for name in _BURST_COLUMNS]
        fit = [("floor_db", float), ("reference", *response), ("reference_is_true", bool)]
        texts = [(name, f"U{size}") for name, size in {"kind": 4, **FRAME_TEXTS, "interferer": 10}.items()]
        numbers = [(name, float) for name in (*FORMAT_COLUMNS, *Findings._fields[1:])]
        burst_type = np.dtype([*measured, ("is_ht", bool), *fit, *texts, *numbers])
        self._score_type = np.dtype([*((name, float) for name in _SCORE_COLUMNS), ("channel", *response)])
        self._scores: dict[str, _Table] = {}
        self._bursts = _Table(burst_type)
        self._tracks = _Table(_trace_type("track", waveform.n_used))
        self._gains = _Table(_trace_type("gain", waveform.fft_size))
        self._pdus = _Table(np.dtype([("pdu_burst", np.int64), ("pdu_ok", bool)]))
        # A burst's own row is written last, so that all the rest of it is there if that is.
        self._tables = {"track": self._tracks, "gain": self._gains, "pdu": self._pdus, BURSTS: self._bursts}
        self._journal, self._is_closed, self._has_failed = Journal(path), False, False
        self._journal.discard()
        constants = {
            **run,
            "description": json.dumps(dict(waveform.description)),
            "carriers": waveform.carriers.tolist(),
        }
        types = {part: table.dtype for part, table in self._tables.items()}
        try:
            self._journal.add(HEADER, describe_tables(constants, self._score_type, types), "line")
        except BaseException:
            self._journal.discard()
            raise

    def burst(self, burst: Burst) -> None:
        reference, widened = burst.reference, partial(on_carriers, self._waveform, burst)
        fit = (reference.floor_db, widened(reference.response), reference.is_true) if reference else (None, None, False)
        interferer, *found = burst.findings
        told = [burst.kind, *frame_texts(burst), interferer or "", *format_values(burst.format), *found]
        for name, score in burst.scores.items():
            if name not in self._scores:
                self._journal.add(ESTIMATORS, f"{json.dumps(name)}\n".encode(), "line")
                self._scores[name] = _Table(self._score_type)
            self._scores[name].pad(self._bursts.n_rows)
            marks = [getattr(score, field) for field in _SCORE_COLUMNS.values()]
            self._scores[name].append([*marks, score.estimate and widened(score.estimate.response)])
            self._add_trace(list(self._scores).index(name), burst, score)
        if burst.pdu_ok:
            self._pdus.extend([self._bursts.n_rows, burst.pdu_ok], len(burst.pdu_ok))
        self._bursts.append([*(getattr(burst, name) for name in _BURST_COLUMNS), burst.kind == "ht", *fit, *told])
        if sum(len(table.waiting) for table in (*self._scores.values(), *self._tables.values())) > _WAITING_BYTES:
            self.flush()

    def flush(self) -> None:
        if self._has_failed:  # a part has lost rows, so later ones would stand in the wrong places
            return
        self._has_failed = True
        scores = {scores_part(index): table for index, table in enumerate(self._scores.values())}
        for part, table in (scores | self._tables).items():
            if table.waiting:
                self._journal.add(part, bytes(table.waiting), table.dtype.itemsize)
                table.waiting.clear()
        self._has_failed = False

    def close(self) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        with closing(self._journal):
            try:
                self.flush()
            finally:
                save_arrays(self._journal, self._journal.target)

    def _add_trace(self, estimator: int, burst: Burst, score: Score) -> None:
        estimate = score.estimate
        symbols: Ints
        if estimate and estimate.gain is not None:
            table, symbols, values = self._gains, np.arange(len(estimate.gain)), estimate.gain
        elif estimate and estimate.track:
            table, symbols = self._tracks, estimate.track.rows
            values = on_carriers(self._waveform, burst, estimate.track.responses)
        else:
            return
        table.extend([estimator, self._bursts.n_rows, symbols, score.trace_nmse_db, values], len(values))


def _trace_type(name: str, width: int) -> np.dtype[Any]:
    """Bursts differ in length, so traces are one long table, whose rows say where they belong."""
    places = [(f"{name}_{place}", np.int64) for place in ("estimator", "burst", "symbol")]
    return np.dtype([*places, (f"{name}_nmse_db", float), (name, np.complex64, (width,))])
