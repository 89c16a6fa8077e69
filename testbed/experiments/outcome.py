"""What some trials gave, burst by burst: the form in which results leave a worker and are stored."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from testbed.common.arrays import Real
from testbed.estimators.score import Score
from testbed.phy.layout import Layout


class Marks(NamedTuple):
    """How one estimator did on one burst. None is "not measured"."""

    nmse: float | None = None
    evm: float | None = None  # a power ratio
    bit_errors: float | None = None
    bits: int | None = None
    raw_ber: float | None = None
    frame_error: bool | None = None
    seconds: float | None = None
    candidates: float | None = None
    at_floor: bool | None = None
    declined: bool | None = False
    lost: bool = False  # the receiver never delivered the burst
    snr_db: float | None = None  # as the receiver measured it
    weighted_evm: float | None = None
    unbiased: float | None = None  # the NMSE to average, where `nmse` is not the true one
    deviation: float | None = None  # of that, from noise alone
    is_bound: bool | None = None


LOST = Marks(frame_error=True, declined=None, lost=True)


def marks_of(score: Score, layout: Layout) -> Marks:
    if score.estimate is None:  # it declined, or is a formula that gives an error and no estimate
        return Marks(_ratio(score.nmse_db), frame_error=score.frame_error, declined=score.nmse_db is None)
    bits = 8 * layout.length
    is_unbiased = bool(score.deviation or score.is_bound)
    return Marks(
        nmse=_ratio(score.nmse_db),
        evm=None if score.ber is None else _ratio(score.evm_db),  # against the nearest points it would flatter
        weighted_evm=None if score.ber is None else _ratio(score.weighted_evm_db),
        unbiased=score.unbiased_nmse if is_unbiased else None,
        deviation=score.deviation if is_unbiased else None,
        is_bound=score.is_bound or None,
        bit_errors=None if score.ber is None else round(score.ber * bits),
        bits=bits,
        raw_ber=score.raw_ber,
        frame_error=score.frame_error,
        seconds=score.seconds,
        candidates=score.estimate.candidates,
        at_floor=None if score.floor_db is None else score.at_floor,
    )


def _ratio(value_db: float | None) -> float | None:
    return None if value_db is None else 10 ** (value_db / 10)


@dataclass
class Outcome:
    """Everything is keyed by the estimator's label."""

    marks: dict[str, list[Marks]] = field(default_factory=dict)
    traces: dict[str, Real] = field(default_factory=dict)  # (3, n_symbols): sums of 1, of the NMSE and of its square
    reasons: dict[str, Counter[str]] = field(default_factory=dict)  # why it declined, and how often
    warnings: dict[str, Counter[str]] = field(default_factory=dict)
    simulated: bool = True

    def add(self, label: str, marks: Marks, score: Score | None = None, trace: Real | None = None) -> None:
        self.marks.setdefault(label, []).append(marks)
        if trace is not None:
            self._add_trace(label, trace ** np.arange(3)[:, None])
        if score and score.reason:
            self.reasons.setdefault(label, Counter())[score.reason] += 1
        if score and score.warning:
            self.warnings.setdefault(label, Counter())[score.warning] += 1

    def column(self, label: str, name: str) -> Real:
        """(n_bursts,) one field of the marks, with NaN for None."""
        return np.array([getattr(marks, name) for marks in self.marks.get(label, ())], float)

    @classmethod
    def joined(cls, parts: Iterable["Outcome"]) -> "Outcome":
        whole = cls(simulated=False)
        for part in parts:
            whole.simulated |= part.simulated
            for label, marks in part.marks.items():
                whole.marks.setdefault(label, []).extend(marks)
            for label, sums in part.traces.items():
                whole._add_trace(label, sums)
            for label, reasons in part.reasons.items():
                whole.reasons.setdefault(label, Counter()).update(reasons)
            for label, warnings in part.warnings.items():
                whole.warnings.setdefault(label, Counter()).update(warnings)
        return whole

    def as_json(self) -> dict[str, Any]:
        """Marks go by column, and a column that holds nothing is left out."""
        marks = {
            label: {
                name: [_short(value) for value in column]
                for name, column in zip(Marks._fields, zip(*rows, strict=True), strict=True)
                if any(value != Marks._field_defaults[name] for value in column) or name == "lost"
            }
            for label, rows in self.marks.items()
        }
        traces = {label: sums.tolist() for label, sums in self.traces.items()}
        texts = {"reasons": self.reasons, "warnings": self.warnings}
        return {"marks": marks, "traces": traces, **texts, "simulated": self.simulated}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Outcome":
        return cls(
            {
                label: [Marks(**dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
                for label, columns in stored["marks"].items()
            },
            {label: np.array(sums, float) for label, sums in stored["traces"].items()},
            {label: Counter(reasons) for label, reasons in stored["reasons"].items()},
            {label: Counter(warnings) for label, warnings in stored.get("warnings", {}).items()},
            stored["simulated"],
        )

    def _add_trace(self, label: str, sums: Real) -> None:
        self.traces[label] = self.traces.get(label, 0.0) + sums


def _short(value: object) -> object:
    """Seven digits are all that single precision gave, and they halve the journal."""
    return (
        float(f"{value:.7g}") if isinstance(value, float) else value.item() if isinstance(value, np.generic) else value
    )
