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
        self._n_appended = 0  # at the sample rate
        self.first = 0  # index of the first sample that it still holds
        self.end = 0  # and of the next to come
        self.has_begun = False  # the matched filter may hold the first samples back, so `end` does not tell

    def append(self, samples: Complex) -> None:
        """The caller may use its array again."""
        self.has_begun = True
        if self._taps is not None:
            inputs = np.concatenate([self._filter_tail, samples], dtype=np.complex64)
            n_ready = max(len(inputs) - len(self._taps) + 1, 0)
            samples = np.convolve(inputs, self._taps, "valid") if n_ready else inputs[:0]
            self._filter_tail = inputs[n_ready:]
        if 2 * len(samples) < len(self._samples):  # joining copies everything, which a small block is not worth
            self._pending.append(np.array(samples, np.complex64))
        else:
            self.join(samples)
        self._n_appended += len(samples)
        self.end = self._n_appended // self._factor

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
        """(stop - start,) the same, without the samples that oversampling adds."""
        return np.ascontiguousarray(self.take(start, stop)[:: self._factor])

    def replaced(self, start: int, samples: Complex) -> "SampleBuffer":
        """Another buffer that holds only these, in the place of what `take` gives from `start` on."""
        other = copy(self)
        other._samples, other._pending = samples, []
        other.first, other.end = start, start + len(samples) // self._factor
        return other

    def discard_before(self, index: int) -> None:
        """From now on, `take` gives zeros there."""
        self.join()
        index = max(min(index, self.end), self.first)
        self._samples, self.first = self._samples[(index - self.first) * self._factor :], index

    def join(self, *more: Complex) -> None:
        """After this, and until the next `append`, several threads may take samples."""
        if self._pending or more:
            self._samples = np.concatenate([self._samples, *self._pending, *more], dtype=np.complex64)
            self._pending = []
