"""The scores that a window shows: those of the frames that pass its filter, with an account of which they are."""

import time
from collections import deque
from dataclasses import replace

import numpy as np

from testbed.common.errors import TestbedError
from testbed.export.output import Output
from testbed.link.reception import Reception
from testbed.link.remote.frames import FrameFilter, FrameList
from testbed.link.remote.messages import Coverage, Errors, Standings
from testbed.receiver.results.burst import Burst
from testbed.scoring.breakdown import Breakdown
from testbed.scoring.error_curves import ErrorCurves, error_curves
from testbed.scoring.scoreboard import ALL, Scoreboard
from testbed.scoring.scorer import Scorer


class Scores:
    """Of one set of estimators and one filter, from the frame with the number `first` on."""

    def __init__(self, scorer: Scorer, wanted: FrameFilter, first: int = 0) -> None:
        self.scorer = scorer
        self.n_heard = 0  # whether or not they pass
        self._filter, self._first = wanted, first
        self._scoreboard, self._breakdown = Scoreboard(), Breakdown()
        self._n_passed = self._n_skipped = 0

    def add(self, burst: Burst) -> dict[str, ErrorCurves]:
        """One that passes the filter. Returns its own errors."""
        curves = error_curves(burst, self.scorer.chains)
        self._scoreboard.add(burst)
        self._breakdown.add(curves)
        self._n_passed += 1
        self._n_skipped += bool(self.scorer.chains) and burst.observation is not None and not burst.scores
        return curves

    def standings(self, progress: float = 1.0) -> Standings:
        names, estimators = (ALL, *self._scoreboard.modulations), tuple(self.scorer.chains)
        return Standings(
            {name: self._scoreboard.standings(name, estimators) for name in names},
            is_complete=progress == 1,
            coverage=Coverage(self._filter, self._first, self.n_heard, self._n_passed, self._n_skipped, progress),
            errors={text: Errors(*map(np.array, both)) for text, both in self._breakdown.points().items()},
        )


class ScoringPass(Output):
    """The scores of a whole recording, as `testbed rx` has them, made a little at a time.

    It receives all the frames again, and scores those that pass: a frame's number in the test pattern, and with that
    its content, may be known only from the frame before it.
    """

    def __init__(self, reception: Reception, frames: FrameList) -> None:
        self._scores = Scores(reception.scorer, frames.filter)
        self._rx_settings, self._frames = replace(reception.rx_settings, estimators=()), frames
        self._reader: Reception | None = None
        self._heard: deque[Burst] = deque()
        self.fault: str | None = None  # why it ended early
        self._progress = 0.0 if reception.scorer.chains else 1.0

    @property
    def ended(self) -> bool:
        return self._progress == 1

    def standings(self) -> Standings:
        return self._scores.standings(self._progress)

    def go_on(self, seconds: float) -> None:
        """Call it once the list of frames is whole, and while that has the filter with which this pass began."""
        until_s, scores, chosen = time.monotonic() + seconds, self._scores, self._frames.chosen
        n_needed = int(chosen[-1]) + 1 if len(chosen) else 0
        while scores.n_heard < n_needed and time.monotonic() < until_s:
            if self._heard:
                burst = self._heard.popleft()
                if self._frames.is_chosen(scores.n_heard):
                    scores.add(scores.scorer.scored(burst))
                scores.n_heard += 1
            elif not self._read():
                n_needed = scores.n_heard
                self.fault = (
                    f"The scores end after {n_needed:,} frames, since the recording has changed or gone since it was "
                    "listed. Open it again."
                )
        self._progress = scores.n_heard / n_needed if n_needed else 1.0
        if self.ended:
            scores.n_heard = self._frames.n_heard
            self.stop()

    def burst(self, burst: Burst) -> None:
        self._heard.append(burst)

    def stop(self) -> None:
        reader, self._reader = self._reader, None
        self._heard.clear()
        if reader:
            reader.close()

    def _read(self) -> bool:
        """Whether there may be more."""
        try:
            if self._reader is None:
                self._reader = Reception(self._rx_settings, report=lambda _: None)
                self._reader.scores_later = True
                self._reader.add(self)
            self._reader.step()
        except TestbedError:  # damage beyond the last frame does no harm, and the listing has reported it
            return bool(self._heard)
        return bool(self._heard) or not self._reader.ended
