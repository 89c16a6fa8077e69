"""The samples of one unbroken capture that the receiver may still need."""

from copy import copy

import numpy as np

from testbed.common.arrays import Complex
from testbed.phy.pulse import pulse_taps
from testbed.phy.waveform import Waveform


class SampleBuffer:
    """Indices count samples at the waveform's bandwidth from the capture's start.

    An oversampled stream passes the matched filter on the way in, and stays oversampled until its timing is known.
    Arrays that were handed out are never written to again.
    """

    def __init__(self, waveform: Waveform) -> None:
        self._factor = waveform.oversampling
        self._taps = pulse_taps(waveform).astype(np.float32) if self._factor > 1 else None
        self._filter_tail: Complex = np.zeros(0 if self._taps is None else len(self._taps) // 2, np.complex64)
        self._samples: Complex = np.zeros(0, np.complex64)
        self._pending: list[Complex] = []  # small blocks, not yet joined to the samples
        self._n_fine = 0
        self.first = 0
        self.end = 0

    def append(self, samples: Complex) -> None:
        """The caller may use its array again."""
        if self._taps is not None:
            line = np.concatenate([self._filter_tail, samples], dtype=np.complex64)
            ready = max(len(line) - len(self._taps) + 1, 0)
            samples = np.convolve(line, self._taps, "valid") if ready else line[:0]
            self._filter_tail = line[ready:]
        if 2 * len(samples) < len(self._samples):
            self._pending.append(np.array(samples, np.complex64))
        else:
            self.join(samples)
        self._n_fine += len(samples)
        self.end = self._n_fine // self._factor

    def finish(self) -> None:
        """Let out what the matched filter still holds."""
        if self._taps is not None:
            self.append(np.zeros(len(self._taps) // 2, np.complex64))

    def take(self, start: int, stop: int) -> Complex:
        """((stop - start) * oversampling,) at the sample rate, with zeros for what lies outside the capture."""
        self.join()
        low, high = (start - self.first) * self._factor, (stop - self.first) * self._factor
        if low >= 0 and high <= len(self._samples):
            return self._samples[low:high]
        padded = np.zeros(high - low, np.complex64)
        inside = self._samples[max(low, 0) : max(high, 0)]
        padded[max(-low, 0) :][: len(inside)] = inside
        return padded

    def take_at_bandwidth(self, start: int, stop: int) -> Complex:
        """(stop - start,)."""
        return np.ascontiguousarray(self.take(start, stop)[:: self._factor])

    def replaced(self, start: int, samples: Complex) -> "SampleBuffer":
        """Another buffer that holds only these, in the place of what `take` gives from `start` on."""
        other = copy(self)
        other._samples, other._pending = samples, []
        other.first, other.end = start, start + len(samples) // self._factor
        return other

    def discard_before(self, index: int) -> None:
        self.join()
        index = max(min(index, self.end), self.first)
        self._samples, self.first = self._samples[(index - self.first) * self._factor :], index

    def join(self, *more: Complex) -> None:
        """After this, and until the next `append`, several threads may take samples."""
        if self._pending or more:
            self._samples = np.concatenate([self._samples, *self._pending, *more], dtype=np.complex64)
            self._pending = []
