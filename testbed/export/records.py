"""A burst's results as flat records, one for each estimator: the rows of a CSV file and of a data frame."""

from typing import Any

from testbed.estimators.score import Score
from testbed.export.columns import (
    BURST_COLUMNS,
    FORMAT_COLUMNS,
    FRAME_TEXTS,
    LATER_BURST_COLUMNS,
    LATER_SCORE_COLUMNS,
    SCORE_COLUMNS,
    format_values,
    frame_texts,
)
from testbed.receiver.results.burst import Burst


def scores_of(burst: Burst) -> list[tuple[str, Score]]:
    """A burst without estimates still gets one record, in which the estimator has no name."""
    return list(burst.scores.items()) or [("", Score(reason=burst.reason))]


def burst_columns(burst: Burst) -> dict[str, Any]:
    """Here and below, None or an empty text is "not measured"."""
    reference = burst.reference
    return {
        **{name: getattr(burst, name) for name in (*BURST_COLUMNS, *LATER_BURST_COLUMNS, "kind", "simulated")},
        "floor_db": reference and reference.floor_db,
        "reference_is_true": reference and reference.is_true,
        **dict(zip(FRAME_TEXTS, frame_texts(burst), strict=True)),
        **dict(zip(FORMAT_COLUMNS, format_values(burst.format), strict=True)),
        "pdu_verdicts": " ".join("good" if is_good else "bad" for is_good in burst.pdu_ok or ()),
        **burst.findings._asdict(),
    }


def score_columns(estimator: str, score: Score) -> dict[str, Any]:
    marks = {name: getattr(score, field) for name, field in (SCORE_COLUMNS | LATER_SCORE_COLUMNS).items()}
    return {"estimator": estimator, **marks, "reason": score.reason, "warning": score.warning}
