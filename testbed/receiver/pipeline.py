"""Decoding batches of bursts in other threads, while this one looks for those that follow.

Where the search goes on after a burst depends on its check sum, so running ahead takes that to hold. The receiver
drops what was found after a burst that fails, and so its results are the same either way.
"""

from collections import defaultdict, deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from typing import NamedTuple

from testbed.phy.layout import Layout
from testbed.receiver.acquisition import Lock
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.express import Batch, Decoded

THREADS = 2  # more would wait for the one that searches
GROUP_SAMPLES = 80_000  # less work is not worth waking a thread for


class Heard(NamedTuple):
    """A preamble, and what its header says."""

    lock: Lock
    resume: int  # where the search must go on if this is no good burst
    layout: Layout | None  # None if the header is bad, or if the burst is cut
    is_cut: bool
    is_ht: bool


Results = Iterator[tuple[Heard, Decoded | None]]


class Group:
    """Bursts in a row, as a batch for each layout among them."""

    def __init__(self, found: list[Heard], buffer: SampleBuffer) -> None:
        self._found, self._buffer = found, buffer
        locks = defaultdict(list)
        for heard in found:
            if heard.layout and not heard.is_ht:
                locks[heard.layout].append(heard.lock)
        self._batches = {layout: Batch(layout, buffer, some) for layout, some in locks.items()}

    def decode(self) -> "Group":
        for batch in self._batches.values():
            batch.decode()
        return self

    def results(self) -> Results:
        """After `decode`."""
        results = {layout: iter(batch.results(self._buffer)) for layout, batch in self._batches.items()}
        for heard in self._found:
            yield heard, next(results[heard.layout]) if heard.layout and not heard.is_ht else None


def decode_each(found: Iterator[Heard], buffer: SampleBuffer) -> Results:
    for heard in found:
        yield from Group([heard], buffer).decode().results()


def decode_ahead(found: Iterator[Heard], buffer: SampleBuffer, executor: Executor) -> Results:
    """The same as `decode_each`, but it takes a few groups from `found` before it gives the first."""
    under_way: deque[Future[Group]] = deque()
    waiting, n_samples = [], 0
    for heard in found:
        waiting.append(heard)
        n_samples += heard.layout.n_samples if heard.layout else 0
        if n_samples >= GROUP_SAMPLES:
            under_way.append(executor.submit(Group(waiting, buffer).decode))
            waiting, n_samples = [], 0
        if len(under_way) > THREADS + 1:
            yield from under_way.popleft().result().results()
    last = Group(waiting, buffer).decode()
    for future in under_way:
        yield from future.result().results()
    yield from last.results()
