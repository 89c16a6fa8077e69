"""Results over many bursts: the scoreboard, and records that pandas takes as they are."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np

from testbed.common.errors import UsageError
from testbed.common.one_line import in_db, one_line
from testbed.export.columns import FRAME_TEXTS
from testbed.export.records import burst_columns, score_columns, scores_of
from testbed.link.report import basis_of, scoreboard_table, standing_warnings
from testbed.receiver.results.burst import Burst
from testbed.scoring import scoreboard
from testbed.scoring.scoreboard import Standing

Record = dict[str, Any]

_NOT_NUMBERS = {*FRAME_TEXTS, "estimator", "reason", "warning", "interferer", "pdu_verdicts"}
_NOT_NUMBERS |= {"fcs_ok", "reference_is_true", "short_guard", "smoothing"}


class Scoreboard(Mapping[str, Standing]):
    """The standing of each estimator over these bursts, best first. `print` shows the table of `testbed rx`."""

    def __init__(self, bursts: Iterable[Burst]) -> None:
        totals = scoreboard.Scoreboard()
        for burst in _each(bursts):
            totals.add(burst)
        self._standings = totals.standings()

    @classmethod
    def _of(cls, totals: scoreboard.Scoreboard) -> Self:
        board = cls(())
        board._standings = totals.standings()
        return board

    def records(self) -> list[Record]:
        """One for each estimator, with its name and the fields of its Standing."""
        return [_tidy({"estimator": name, **asdict(standing)}) for name, standing in self.items()]

    def __getitem__(self, estimator: str) -> Standing:
        return self._standings[estimator]

    def __iter__(self) -> Iterator[str]:
        return iter(self._standings)

    def __len__(self) -> int:
        return len(self._standings)

    def __repr__(self) -> str:
        means = [in_db(name, each.nmse_db, each.is_bound) or f"{name} not scored" for name, each in self.items()]
        return one_line(self, *means or ["empty"])

    def __str__(self) -> str:
        if not self:
            return "no burst was scored; a scoreboard needs bursts, and estimators that ran on them"
        basis = [f"scored {words}" for words in [basis_of(self)] if words]
        return "\n".join([*scoreboard_table(self), *basis, *standing_warnings(self)])


def records(bursts: Iterable[Burst]) -> list[Record]:
    """One for each burst and estimator, with the columns of `testbed rx --export` to CSV, but for the channel."""
    return [
        _tidy({"start": burst.start, "estimator": name, **columns, **score_columns(name, score)})
        for burst in _each(bursts)
        for columns in [burst_columns(burst)]
        for name, score in scores_of(burst)
    ]


def _each(bursts: Iterable[Burst]) -> Iterator[Burst]:
    for burst in bursts if isinstance(bursts, Iterable) else [bursts]:
        if not isinstance(burst, Burst):
            raise UsageError(f"give the bursts of receive() or of a Stream, not {type(burst).__name__}")
        yield burst


def _tidy(record: Record) -> Record:
    """Python's own types. A missing number is NaN, so that its column stays numeric; anything else is None."""

    def tidied(name: str, value: object) -> object:
        if value is None or (isinstance(value, str) and not value):
            return None if name in _NOT_NUMBERS else math.nan
        return value.item() if isinstance(value, np.generic) else value

    return {name: tidied(name, value) for name, value in record.items()}
