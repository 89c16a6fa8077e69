"""The numbers of a finished sweep, in the forms that claims are about."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from testbed.experiments.metrics import gross_failures
from testbed.experiments.results import Results
from testbed.scoring.intervals import error_rate

NEAR_DB = 1.0
TARGET_BER = 1e-3


class Verdict(NamedTuple):
    claim: str
    ours: str  # what we measure
    agrees: Any
    claimed_by: str = "paper"  # or "testbed"


Claims = Iterator[Verdict]


def is_near(difference_db: float, claimed_db: float = 0.0) -> bool:
    """What a paper calls "about" or "near". It fails on either side, and where nothing was measured."""
    return abs(difference_db - claimed_db) <= NEAR_DB


def loss_in_words(loss_db: float) -> str:
    if math.isfinite(loss_db):
        return f"{loss_db:z.2f} dB at a BER of 1e-3"
    if loss_db == math.inf:
        return "it does not reach a BER of 1e-3"
    return "not measured, since a curve does not cross a BER of 1e-3 within the sweep's SNRs"


class Reading:
    """Numbers by estimator and place. A name that is not a metric or a panel is a varied setting."""

    def __init__(self, results: Results) -> None:
        self.results = results

    def __call__(self, label: str, metric: str = "nmse_db", panel: str = "a", **place: Any) -> float:
        (value,) = self.curve(label, metric, panel, **place)
        return value

    def curve(self, label: str, metric: str = "nmse_db", panel: str = "a", **place: Any) -> list[float]:
        return [self.results.measure(point, label, metric).value for point in self.results.points(panel, **place)]

    def lead(self, better: str, worse: str, panel: str = "a", metric: str = "nmse_db", **place: Any) -> float:
        """The least NMSE in dB by which one estimator beats another over these points."""
        upper, lower = (self.curve(label, metric, panel, **place) for label in (worse, better))
        return float(np.nanmin(np.subtract(upper, lower)))

    def snr_for_target(self, label: str, panel: str, sound_for: str | None) -> float:
        """Where the bit error rate first falls through TARGET_BER, with its logarithm interpolated.

        It is infinite if the rate never gets there, and NaN if it is there already at the first SNR.
        """
        before = None
        for point in self.results.points(panel):
            column = self.results.outcome(point).column
            errors = column(label, "bit_errors")
            if sound_for:
                failed = gross_failures(column(sound_for, "nmse"), column(sound_for, "declined"), point.gross_db)
                errors[failed == 1] = np.nan
            here = point.place["snr_db"], math.log(max(error_rate(errors, column(label, "bits")).value, 1e-7))
            if here[1] <= math.log(TARGET_BER):
                if before is None:
                    return math.nan
                return float(np.interp(math.log(TARGET_BER), (here[1], before[1]), (here[0], before[0])))
            before = here
        return math.inf

    def loss(self, label: str, against: str, panel: str = "a", sound_for: str | None = None) -> float:
        """In dB of SNR. The bursts on which the estimator `sound_for` fails grossly are left out on both sides."""
        return self.snr_for_target(label, panel, sound_for) - self.snr_for_target(against, panel, sound_for)
