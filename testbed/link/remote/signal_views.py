"""The pictures of the signal that a window asks for: an overview, and the detail that it has zoomed in on.

Nothing is computed until a window looks, and the work stops soon after it looks away.
"""

import math
import time
from collections import deque
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from testbed.common.arrays import Complex
from testbed.iq.recording import FileSource, without_wild_values
from testbed.iq.stream import Block
from testbed.link.remote.controls import Look
from testbed.link.remote.server import Part, Server
from testbed.link.remote.signal_picture import SignalPicture, Spectrogram

PARTS: tuple[Part, ...] = ("overview", "detail")
WATCHED_S = 3.0  # a window that looks says so more often than this
PICTURE_S = 0.25
LIVE_SAMPLES = 1 << 19
PICTURES_KEPT = 4  # with their samples, since a window may zoom in on one that is no longer the newest


class FileSignal:
    """A file's own samples, in its whole band: what the receiver misses may lie beside the band that it hears."""

    def __init__(self, server: Server, file: FileSource, rate_hz: float, shift_hz: float, swap_iq: bool) -> None:
        self._server, self._file = server, file
        self._rate_hz, self._shift_hz, self._swap_iq = rate_hz, shift_hz, swap_iq
        self._gaps = np.array([*accumulate(capture.n_samples for capture in file.recording.captures)], int)
        self._unfinished: dict[Part, Spectrogram] = {}
        self._span_s: tuple[float, ...] = ()
        self._looked_s = self._posted_s = -math.inf

    @property
    def is_busy(self) -> bool:
        return bool(self._unfinished) and time.monotonic() - self._looked_s < WATCHED_S

    def look(self, look: Look) -> None:
        if self._looked_s == -math.inf:
            self._begin("overview", 0, self._file.n_samples)
        if not look.span_s:
            self._unfinished.pop("detail", None)
        elif look.span_s != self._span_s:
            self._begin("detail", *_samples(look, self._rate_hz))
        self._span_s, self._looked_s = look.span_s, time.monotonic()

    def go_on(self, seconds: float) -> None:
        """The detail comes first, once there is a sketch of the whole. A damaged file raises TestbedError, once."""
        if not self.is_busy:
            return
        part = min(self._unfinished, key=lambda part: (self._unfinished[part].is_sketched, part != "detail"))
        spectrogram, until_s = self._unfinished.pop(part), time.monotonic() + seconds
        was_sketched, has_failed = spectrogram.is_sketched, True
        try:
            while not spectrogram.is_complete and time.monotonic() < until_s:
                spectrogram.go_on()
            has_failed = False
        finally:
            has_ended = has_failed or spectrogram.is_complete
            is_due = not was_sketched or time.monotonic() - self._posted_s > 2 * PICTURE_S
            if has_ended or (spectrogram.is_sketched and is_due):
                self._post(part, spectrogram)
            if not has_ended:
                self._unfinished[part] = spectrogram

    def _begin(self, part: Part, first: int, stop: int) -> None:
        if self._file.n_samples:
            self._unfinished[part] = Spectrogram(self._read, self._file.n_samples, first, stop)

    def _read(self, start: int, count: int) -> Complex:
        samples, _ = without_wild_values(self._file.read(start, count))
        return samples.conj() if self._swap_iq else samples

    def _post(self, part: Part, spectrogram: Spectrogram) -> None:
        self._posted_s = time.monotonic()
        self._server.post(
            part, lambda: replace(spectrogram.picture(self._rate_hz, self._gaps), shift_hz=self._shift_hz)
        )


class StreamSignal:
    """The newest LIVE_SAMPLES of a stream, as the receiver hears them at `rate_hz`. They are `step` of the source's."""

    def __init__(self, server: Server, rate_hz: float, step: float) -> None:
        self._server, self._rate_hz, self._step = server, rate_hz, step
        for part in PARTS:  # of the receiver before this one
            server.withdraw(part)
        self._blocks: deque[Block] = deque()
        self._next: tuple[Block, ...] = ()
        self._shown: deque[tuple[Block, ...]] = deque(maxlen=PICTURES_KEPT)
        self._held: tuple[Block, ...] = ()  # those that were last zoomed in on
        self._span_s: tuple[float, ...] = ()
        self._looked_s = self._posted_s = -math.inf

    def block(self, block: Block) -> None:
        if len(block.samples):
            self._blocks.append(block)
            while self._stop_of(self._blocks[0]) <= self._stop_of(block) - LIVE_SAMPLES:
                self._blocks.popleft()

    def look(self, look: Look) -> None:
        if not look.span_s:
            if time.monotonic() - self._looked_s > WATCHED_S:
                self._next = tuple(self._blocks)
            self._looked_s = time.monotonic()
            self.go_on()
        elif look.span_s != self._span_s:
            self._span_s, (first, stop) = look.span_s, _samples(look, self._rate_hz)
            for blocks in filter(None, (self._held, *self._shown)):
                if stop - 1 <= self._stop_of(blocks[-1]) <= first + 1 + LIVE_SAMPLES:
                    self._held = blocks
                    self._server.post("detail", partial(self._picture, blocks, first, stop))
                    break

    def go_on(self) -> None:
        """Samples are shown one turn after they are taken, by when the receiver has found their bursts."""
        now_s = time.monotonic()
        if now_s - self._looked_s > WATCHED_S or now_s - self._posted_s < PICTURE_S:
            return
        blocks, self._next, self._posted_s = self._next, tuple(self._blocks), now_s
        if blocks and not (self._shown and self._shown[-1][-1] is blocks[-1]):
            self._server.post("overview", partial(self._overview, blocks))

    def _overview(self, blocks: tuple[Block, ...]) -> SignalPicture:
        """Made only once a window takes it."""
        stop = self._stop_of(blocks[-1])
        skips = bool(self._shown) and self._stop_of(self._shown[-1][-1]) < stop - LIVE_SAMPLES
        self._shown.append(blocks)
        return replace(self._picture(blocks, stop - LIVE_SAMPLES, stop), skips=skips)

    def _picture(self, blocks: tuple[Block, ...], first: int, stop: int) -> SignalPicture:
        origin = self._stop_of(blocks[-1]) - LIVE_SAMPLES
        samples, gaps = np.full(LIVE_SAMPLES, np.nan, np.complex64), []
        for block in blocks:
            end = self._stop_of(block) - origin
            samples[max(end - len(block.samples), 0) : end] = block.samples[-end:]
            gaps += [end - len(block.samples)] * block.gap
        spectrogram = Spectrogram(
            lambda at, count: samples[at : at + count], LIVE_SAMPLES, first - origin, stop - origin
        )
        while not spectrogram.is_complete:
            spectrogram.go_on()
        picture = spectrogram.picture(self._rate_hz, np.array(gaps, int), origin / self._rate_hz)
        return replace(picture, source_rate_hz=self._rate_hz * self._step)

    def _stop_of(self, block: Block) -> int:
        return round(block.start / self._step) + len(block.samples)


def _samples(look: Look, rate_hz: float) -> tuple[int, int]:
    first_s, stop_s = look.span_s
    return math.floor(first_s * rate_hz), math.ceil(stop_s * rate_hz)
