"""Scoring on other threads, while the receiver goes on with the next block."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from testbed.common.threads import THREADS
from testbed.receiver.burst import Burst
from testbed.scoring.scorer import Scorer

PIECES = 4  # into which a block's bursts are cut, so that the threads finish at about the same time


class ScoringQueue:
    """Bursts come out in the order in which they went in, at most one block later."""

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(THREADS, "scoring")  # its threads start at the first use
        self._pending: list[Future[list[Burst]]] = []
        self._n_chosen = 0  # so far

    def exchange(self, scorer: Scorer, bursts: Sequence[Burst], chosen: Sequence[bool]) -> list[Burst]:
        """Start on the `chosen` ones of these bursts, and return all that are due."""

        def score(part: slice) -> list[Burst]:
            pairs = zip(bursts[part], chosen[part], strict=True)
            return [scorer.scored(burst) if is_chosen else burst for burst, is_chosen in pairs]

        self._n_chosen += sum(chosen)
        # A Monte Carlo loop receives one burst at a time, which is scored sooner than a thread starts.
        if not (scorer.is_thread_safe and any(chosen) and self._n_chosen > 1):
            return self.drain() + score(slice(None))
        size = -(-len(bursts) // PIECES)
        started = [self._executor.submit(score, slice(first, first + size)) for first in range(0, len(bursts), size)]
        due, self._pending = self.drain(), started
        return due

    def drain(self) -> list[Burst]:
        """Wait for all that were started."""
        pending, self._pending = self._pending, []
        return [burst for future in pending for burst in future.result()]

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)
