"""Spectra of a stream's strongest and quietest stretches. A plain mean would drown rare bursts in idle time."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from testbed.common.arrays import Complex, Real

N_BINS = 128
STRETCH_SAMPLES = 2048
SILENCE_DB = -300  # stands for a density of 0
PROBES = 32  # samples that judge a stretch's power

_TAPER = np.hanning(N_BINS + 1)[:-1]


class Spectra:
    """`memory` is the weight that the spectra so far keep at each `take`."""

    def __init__(self, sample_rate_hz: float, memory: float) -> None:
        self._rate_hz, self._memory = sample_rate_hz, memory
        self._extremes: list[tuple[float, Complex]] = []
        self._density: Real | None = None
        self._is_outdated = False

    def add(self, samples: Complex) -> None:
        length = min(STRETCH_SAMPLES, len(samples))
        if length < N_BINS:
            return
        stretches = samples[: len(samples) // length * length].reshape(-1, length)
        powers = np.sum(np.abs(stretches[:, :: length // PROBES + 1]) ** 2, axis=1)
        found = self._extremes + [(float(powers[i]), stretches[i]) for i in (powers.argmax(), powers.argmin())]
        self._extremes = [pick(found, key=lambda entry: entry[0]) for pick in (max, min)]

    def replace(self, strong: Complex, quiet: Complex) -> None:
        """Take these stretches in place of all before. One that is too short has no spectrum."""
        self._density, self._extremes = np.array([self._welch(strong), self._welch(quiet)]), []

    def start_afresh(self) -> None:
        """The next samples replace the spectra, from which a strong signal would take seconds to fade."""
        self._extremes, self._is_outdated = [], True

    def take(self) -> Real | None:
        """(2, N_BINS) in dBFS per Hz, lowest frequency first: the strongest, then the quietest since the last call."""
        if self._extremes:
            density = np.array([self._welch(stretch) for _, stretch in self._extremes])
            old = density if self._density is None or self._is_outdated else self._density
            self._density, self._extremes = self._memory * old + (1 - self._memory) * density, []
            self._is_outdated = False
        return None if self._density is None else 10 * np.log10(np.maximum(self._density, 10 ** (SILENCE_DB / 10)))

    def _welch(self, samples: Complex) -> Real:
        if len(samples) < N_BINS:
            return np.full(N_BINS, np.nan)
        segments = sliding_window_view(samples, N_BINS)[:: N_BINS // 2] * _TAPER
        power = np.mean(np.abs(np.fft.fft(segments)) ** 2, axis=0)
        return np.asarray(np.fft.fftshift(power) / (np.sum(_TAPER**2) * self._rate_hz))
