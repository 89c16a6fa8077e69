"""One strict JSON object for each burst, a line each. docs/results.md lists the keys."""

import io
import json
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from testbed.common.arrays import Complex
from testbed.estimators.score import Reference, Score
from testbed.export.columns import FORMAT_COLUMNS, Run, format_values
from testbed.export.output import Output
from testbed.iq.outputs import Paths, append, create, writing
from testbed.phy.formats import Format
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.findings import NOTHING, Findings

VERSION = 1
RUN_KEYS = ("waveform", "sample_rate_hz", "simulated")  # on every line, so that each stands alone
STANDARD_OUTPUT = "standard output"
PIPE_BYTES = 1 << 20

_WORDS = {None: "null", True: "true", False: "false"}
_PAIR = np.dtype((np.float32, 2))
_REMOVED, _SKIPPED = Score(reason="skipped: removed from a dashboard"), Score(reason="skipped to keep up")
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class JsonLines(Output):
    """To a file, or to standard output if `path` is None. Each block's lines go out in one unbuffered write."""

    def __init__(
        self, path: Path | None, run: Run, estimators: Sequence[str], force: bool = False, inputs: Paths = ()
    ) -> None:
        self._file = open_lines(path, force, inputs)
        self._opening = _encode({"version": VERSION} | {key: run[key] for key in RUN_KEYS}).removesuffix("}")
        self._estimators = estimators
        self._lines: list[str] = []

    def burst(self, burst: Burst) -> None:
        # Formatted by hand: the json module would take longer than decoding a short burst does.
        psdu = "null" if burst.psdu is None else f'"{burst.psdu.hex()}"'
        frame_type = "null" if burst.frame_type is None else f'"{burst.frame_type}"'
        sender = "null" if burst.sender is None else f'"{burst.sender}"'
        mpdus = "null" if burst.mpdus is None else _encode([each._asdict() for each in burst.mpdus])
        estimates = _dumps(_estimates(burst, self._estimators)) if self._estimators or burst.scores else "{}"
        findings = "null" if burst.findings == NOTHING else _dumps(_findings(burst.findings))
        self._lines.append(
            f'{self._opening},"start":{burst.start},"n_samples":{burst.n_samples},"kind":"{burst.kind}",'
            f'"rate_mbps":{burst.rate_mbps:g},"length":{burst.length},"fcs_ok":{_WORDS[burst.fcs_ok]},'
            f'"number":{"null" if burst.number is None else burst.number},'
            f'"bit_errors":{"null" if burst.bit_errors is None else burst.bit_errors},'
            f'"snr_db":{_fixed(burst.snr_db)},"cfo_hz":{_fixed(burst.cfo_hz)},"clock_ppm":{_fixed(burst.clock_ppm)},'
            f'"clock_std_ppm":{_fixed(burst.clock_std_ppm)},'
            f'"evm_db":{_fixed(burst.evm_db)},"weighted_evm_db":{_fixed(burst.weighted_evm_db)},'
            f'"level_dbfs":{_fixed(burst.level_dbfs)},"findings":{findings},'
            f'"reason":{"null" if burst.reason is None else _encode(burst.reason)},'
            f'"frame_type":{frame_type},"sender":{sender},{_format_keys(burst.format)},"mpdus":{mpdus},'
            f'"pdu_ok":{"null" if burst.pdu_ok is None else _dumps(burst.pdu_ok)},'
            f'"reference":{"null" if burst.reference is None else _dumps(_reference(burst.reference))},'
            f'"estimates":{estimates},"psdu":{psdu}}}\n'
        )

    def flush(self) -> None:
        if self._lines:
            lines, self._lines = self._lines, []
            append(self._file, "".join(lines).encode(), "line")

    def close(self) -> None:
        with self._file:
            self.flush()


def open_lines(path: Path | None, force: bool, inputs: Paths) -> io.FileIO:
    """A new file, or standard output if `path` is None."""
    if path:
        return create(path, force, inputs)
    with writing(Path(STANDARD_OUTPUT)):
        file = io.FileIO(1, "w", closefd=False)
    file.name = STANDARD_OUTPUT
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):  # not a pipe; in a small one, each write would wait for the reader to wake
            fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    return file


@lru_cache(256)
def _format_keys(format: Format | None) -> str:
    values = dict(zip(FORMAT_COLUMNS, format_values(format), strict=True))
    return _encode({"format": format and format.name, **values})[1:-1]


def _fixed(value: float | None) -> str:
    return f"{value:.3f}" if value is not None and math.isfinite(value) else "null"


def _short(value: float | None) -> float | None:
    return None if value is None else float(f"{value:.6g}")


def _dumps(value: object) -> str:
    """orjson writes arrays twenty times as fast as the json module, and null for what is not finite."""
    return orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def _findings(findings: Findings) -> dict[str, Any]:
    return {key: value if isinstance(value, str) else _short(value) for key, value in findings._asdict().items()}


def _reference(reference: Reference) -> dict[str, Any]:
    return {
        "channel": _pairs(reference.response),
        "floor_db": _short(reference.floor_db),
        "origin": reference.origin,
        "is_true": reference.is_true,
    }


def _estimates(burst: Burst, estimators: Sequence[str]) -> dict[str, Any]:
    """An entry for every estimator that was asked for, and for any that a window has added."""
    scores = dict.fromkeys(estimators, _REMOVED if burst.scores else _SKIPPED) | burst.scores
    return {name: _entry(score) for name, score in scores.items()}


def _entry(score: Score) -> dict[str, Any]:
    estimate = score.estimate
    return {
        "channel": estimate and _pairs(estimate.response),
        "reason": score.reason and score.reason.encode(errors="replace").decode(),  # it may quote a file's name
        "warning": score.warning and score.warning.encode(errors="replace").decode(),
        "nmse_db": _short(score.nmse_db),
        "floor_db": _short(score.floor_db),
        "at_floor": None if score.nmse_db is None else bool(score.at_floor),
        "unbiased_nmse": _short(score.unbiased_nmse),
        "is_bound": None if score.nmse_db is None else bool(score.is_bound),
        "evm_db": _short(score.evm_db),
        "weighted_evm_db": _short(score.weighted_evm_db),
        "ber": _short(score.ber),
        "raw_ber": _short(score.raw_ber),
        "seconds": _short(score.seconds),
        "ambiguity": estimate and estimate.ambiguity,
        "trace": _trace(score),
    }


def _trace(score: Score) -> dict[str, Any] | None:
    estimate = score.estimate
    nmse_db = None if score.trace_nmse_db is None else score.trace_nmse_db.astype(float).round(3)
    if estimate is not None and estimate.gain is not None:
        return {"symbol": list(range(len(estimate.gain))), "nmse_db": nmse_db, "gain": _pairs(estimate.gain)}
    if estimate is not None and (track := estimate.track):
        return {"symbol": np.asarray(track.rows).tolist(), "nmse_db": nmse_db, "channel": _pairs(track.responses)}
    return None


def _pairs(values: Complex) -> Any:
    """(..., 2) the real and imaginary parts, in single precision."""
    return np.ascontiguousarray(values, np.complex64).view(_PAIR)
