"""The running receiver: a source, stepped block by block through the receiver and on to the outputs."""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Self

from testbed.channel.truth import TrueChannel
from testbed.common.threads import THREADS
from testbed.estimators.chain import parse_estimator
from testbed.export.output import Output
from testbed.iq.recording import BLOCK_SAMPLES, FileSource
from testbed.iq.stream import Block, SenderChanged
from testbed.link.backlog import Backlog
from testbed.link.rx_settings import RxSettings, open_input
from testbed.link.scoring_queue import ScoringQueue
from testbed.link.warm_up import rehearse, share_compiling
from testbed.radio.pluto.faults import Reporter, report_to_stderr
from testbed.receiver.receiver import Receiver
from testbed.receiver.results.burst import Burst, Counts
from testbed.receiver.search import PIECE_SAMPLES
from testbed.scoring.scoreboard import Scoreboard
from testbed.scoring.scorer import Scorer

# A radio's buffer can hold hundreds of bursts. In pieces, the backlog is known between them.
LIVE_PIECE_SAMPLES = 1 << 15
# A file is read in blocks that keep the threads busy, as long as each takes only a moment.
MOMENT_S = 0.1
TRUTHS_KEPT = 1 << 14  # more than a block has bursts


class Reception:
    """Use it from one thread, in a `with` block, which closes the outputs and the source."""

    def __init__(
        self, rx_settings: RxSettings, report: Reporter = report_to_stderr, waiting: Callable[[], None] | None = None
    ) -> None:
        self.scorer = Scorer(rx_settings.estimators)  # a mistake shows before any waiting
        if rx_settings.decode_with:
            parse_estimator(rx_settings.decode_with)
        share_compiling(self.scorer.chains.values())
        if rx_settings.is_live:
            rehearse(rx_settings)
        self.rx_settings = rx_settings
        self.source, self.settings = open_input(rx_settings, report, waiting)
        try:
            self.receiver = Receiver(self.settings)
        except BaseException:
            self.source.close()
            raise
        self.scoreboard = Scoreboard()
        self.outputs: list[Output] = []
        self.position = 0  # in the source's own samples
        self.ended = False
        self.was_stopped = False  # before the source ended
        self.scores_later = False  # the caller runs estimators itself, so the bursts are cleaned as for them
        self._most_samples = sys.maxsize
        # A pipe holds its writer back, and so loses nothing.
        self._backlog = Backlog() if rx_settings.is_live and not rx_settings.score_all else None
        self._blocks = self._pieces()
        self._queue = ScoringQueue()
        self._truths: deque[TrueChannel] = deque(maxlen=TRUTHS_KEPT)

    @property
    def counts(self) -> Counts:
        return self.receiver.counts

    def add(self, output: Output) -> None:
        self.outputs.append(output)

    def remove(self, output: Output) -> None:
        self.outputs.remove(output)
        output.close()

    def run(self, stop: threading.Event | None = None, seconds: float | None = None) -> None:
        """Take all the `steps`, for the sake of the outputs."""
        deque(self.steps(stop, seconds), maxlen=0)

    def steps(self, stop: threading.Event | None = None, seconds: float | None = None) -> Iterator[list[Burst]]:
        """Step until the source ends, the receiver has its `most_bursts`, `stop` is set, or `seconds` have passed.

        Those are the clock's for a radio or a socket, and the signal's for a file or a pipe.
        """
        until_s = math.inf
        if seconds is not None and self.rx_settings.is_live:
            until_s = time.monotonic() + seconds
        elif seconds is not None:
            self._most_samples = math.ceil(seconds * self.settings.waveform.sample_rate_hz)
        while not self.ended:
            began_s = time.monotonic()
            bursts = self.step()
            if self.receiver.most_bursts is None and isinstance(file := self.source.source, FileSource):
                size = file.block_samples * 2 if time.monotonic() - began_s < MOMENT_S else file.block_samples // 2
                # Scoring takes the other thread, and more threads than cores only wait for each other.
                n_pieces = 1 if self.scorer.chains else THREADS
                file.block_samples = min(max(size, BLOCK_SAMPLES), n_pieces * PIECE_SAMPLES)
            if (stop and stop.is_set()) or time.monotonic() >= until_s or self.counts.samples >= self._most_samples:
                self.was_stopped = True
                bursts += self._finish()
            yield bursts
            del bursts  # or they would take up memory throughout the next step

    def step(self) -> list[Burst]:
        """Take the next block, waiting for it no more than about 0.1 s. Returns the bursts that are now done."""
        if self.ended:
            return []
        asked_s, cpu_s = time.monotonic(), time.thread_time()
        try:
            block = next(self._blocks, None)
        except SenderChanged:
            self._deliver(self.flush(), is_last=True)  # the stream has not ended, though this receiver has
            raise
        except Exception:
            self._finish()  # what came before the fault is still good
            raise
        if block is None:
            return self._finish()
        idle_s = max(time.monotonic() - asked_s - (time.thread_time() - cpu_s), 0)

        if len(block.samples) > (room := self._most_samples - self.counts.samples):
            block = replace(block, samples=block.samples[:room])
        bursts = []
        if len(block.samples) or block.gap:
            self.position = round(block.start + len(block.samples) * block.step)
            for output in self.outputs:
                output.block(block)
            bursts = self.feed(block)
        bursts = self._deliver(bursts)

        if self._backlog:
            air_s = len(block.samples) / self.settings.waveform.sample_rate_hz
            self._backlog.add(air_s, time.monotonic() - asked_s - idle_s, idle_s)
        return bursts

    def feed(self, block: Block) -> list[Burst]:
        """The bursts that the receiver finds with this block. The true channel goes around it, to the scorer."""
        self.receiver.for_estimators = self.scores_later or bool(self.scorer.chains)
        if block.truths:
            self._truths += block.truths if self.rx_settings.use_truth else ()
            block = replace(block, truths=())
        return self._with_truths(self.receiver.feed(block))

    def flush(self) -> list[Burst]:
        """The bursts that the receiver still holds."""
        bursts = self._with_truths(self.receiver.flush())
        self._truths.clear()
        return bursts

    def seek(self, sample: int) -> None:
        """Go on from this sample of a file. A burst that was under way is dropped."""
        self.source.seek(sample)
        self.flush()
        self._queue.drain()
        self._blocks = self._pieces()
        self.position, self.ended = min(max(sample, 0), self.source.info.n_samples or 0), False

    def close(self) -> None:
        """Close every output, even if one of them fails."""
        with ExitStack() as stack:
            stack.callback(self._queue.close)
            while self.outputs:
                stack.callback(self.outputs.pop().close)
            self.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _pieces(self) -> Iterator[Block]:
        for block in self.source.blocks():
            if not self._backlog or len(block.samples) <= LIVE_PIECE_SAMPLES:
                yield block
                continue
            for first in range(0, len(block.samples), LIVE_PIECE_SAMPLES):
                samples = block.samples[first : first + LIVE_PIECE_SAMPLES]
                piece = replace(block, samples=samples, start=block.start + first * block.step)
                yield replace(piece, gap=False, truths=()) if first else piece

    def _finish(self) -> list[Burst]:
        if self.ended:
            return []
        self.ended = True
        return self._deliver(self.flush())

    def _with_truths(self, bursts: list[Burst]) -> list[Burst]:
        truths = self._truths
        for burst in bursts if truths else ():
            middle = burst.start + burst.n_samples // 2
            while truths and truths[0].stop <= middle:
                truths.popleft()
            if truths and truths[0].start <= middle:
                burst.true_channel = truths[0]
        return bursts

    def _chosen(self, bursts: list[Burst]) -> list[bool]:
        """Which to score: all that can be, unless a live source leaves no time for that."""
        chosen = [bool(self.scorer.chains) and burst.observation is not None for burst in bursts]
        if self._backlog:
            n_scorable, chosen = sum(chosen), [can_be and self._backlog.draw() for can_be in chosen]
            self.counts.unscored += n_scorable - sum(chosen)
        return chosen

    def _deliver(self, bursts: list[Burst], is_last: bool = False) -> list[Burst]:
        bursts = self._queue.exchange(self.scorer, bursts, self._chosen(bursts))
        if self.counts.header_ok == self.receiver.most_bursts:
            self.ended = self.was_stopped = True
        if self.ended or is_last:
            bursts += self._queue.drain()
        for burst in bursts:
            self.scoreboard.add(burst)
        for output in self.outputs:
            for burst in bursts:
                output.burst(burst)
        for output in tuple(self.outputs):  # one may add or remove another
            output.flush()
        return bursts
