"""Running a refiner once over the burst, or again and again to follow a moving channel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.model import Declined, Estimate, Observation, Track
from testbed.estimators.options import Option

MOST_CELLS = 50_000_000  # that all updates together may read, which takes a few seconds

# From the rows to use and the response (n_used,) to start at, to a better response.
Update = Callable[[slice, Complex], Complex]


def tracking_options(causal: bool) -> dict[str, Option]:
    return {
        "window": Option(0, "track: symbols in each update; 0 is all so far", low=0, high=10**6),
        "every": Option(0, "track: symbols between updates; 0 is half the window, or no tracking", low=0, high=10**6),
        "causal": Option(causal, "an update serves only later symbols, and not those that it was made from"),
    }


def check_has_no_gain(start: Estimate) -> None:
    if start.gain is not None:
        raise Declined("a refiner works on the carriers, and cannot improve a fading gain; use the start alone")


@dataclass(frozen=True)
class Tracking:
    """A sliding window or a running mean (Zhou and Giannakis 2001, eq. 16 and 19). Lengths are in symbols."""

    window: int
    every: int
    causal: bool

    def run(self, observation: Observation, start: Estimate, update: Update, reads_all: bool = False) -> Estimate:
        """`reads_all` says that an update costs as much as the whole burst, however few its rows."""
        check_has_no_gain(start)
        n_rows, first = len(observation.grid), observation.waveform.training.symbols
        if not self.window and not self.every:
            return Estimate(update(slice(0, n_rows), start.response))
        every = self.every or max(self.window // 2, 1)
        stops = [*range(first + every, n_rows, every), *([] if self.causal else [n_rows])]
        spans = [(max(stop - self.window, 0) if self.window else 0, stop) for stop in stops]
        n_read = sum(n_rows if reads_all else stop - begin for begin, stop in spans)
        if n_read * observation.grid.shape[1] > MOST_CELLS:
            raise Declined(f"{len(spans):,} updates would read {n_read:,} symbols; raise every, or give a short window")
        tracked = start.track.per_row(n_rows) if start.track else None
        responses = [start.response if tracked is None else tracked[0]]
        for begin, stop in spans:
            rows = slice(begin, stop)
            # The first updates have few symbols and may slip, so none builds on another until the window slides.
            before = responses[-1 if begin else 0] if tracked is None else tracked[(begin + stop) // 2]
            responses.append(before if observation.layout.is_training[rows].all() else update(rows, before))
        if self.causal:
            opening = tuple(start.track.spans[0]) if start.track else (0, first or n_rows)
            return _estimate([0, *stops], [opening, *spans], responses)
        # A window serves the rows nearest its middle; a running mean serves the newest of its rows.
        middles = np.mean(spans, axis=1)
        changes = np.ceil((middles[:-1] + middles[1:]) / 2).astype(int).tolist() if self.window else stops[:-1]
        return _estimate([0, *changes], spans, responses[1:])


def _estimate(rows: list[int], spans: list[tuple[int, int]], responses: list[Complex]) -> Estimate:
    kept = np.diff(rows, append=rows[-1] + 1) > 0  # an update that the next replaces at once serves no row
    track = Track(np.array(rows)[kept], np.array(spans)[kept], np.array(responses)[kept])
    return Estimate(track.responses.mean(axis=0), track)
