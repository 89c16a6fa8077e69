"""Scoring on another thread, while the receiver goes on with the next block."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from testbed.common.threads import THREADS
from testbed.receiver.results.burst import Burst
from testbed.scoring.scorer import Scorer

PIECES = 8  # into which a block's bursts are cut, so that the threads finish at about the same time

Job = Callable[[], list[Burst]]


class ScoringQueue:
    """Bursts come out in the order in which they went in, at most one block later.

    The receiver's thread scores too, rather than wait. So there are never more threads at work than THREADS.
    """

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(THREADS - 1, "scoring")  # it starts at the first use
        self._pending: list[tuple[Job, Future[list[Burst]]]] = []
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
        jobs = [partial(score, slice(first, first + size)) for first in range(0, len(bursts), size)]
        started: list[tuple[Job, Future[list[Burst]]]] = [(job, self._executor.submit(job)) for job in jobs]
        due, self._pending = self.drain(), started
        return due

    def drain(self) -> list[Burst]:
        """Finish all that were started. From the last one back, take over each that the other thread has not begun."""
        pending, self._pending = self._pending, []
        pieces = [job() if future.cancel() else future.result() for job, future in reversed(pending)]
        return [burst for piece in reversed(pieces) for burst in piece]

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)
