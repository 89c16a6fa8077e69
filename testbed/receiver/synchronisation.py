"""From an acquired burst to the Observation that all estimators share.

Synchronisation uses the preamble, the opening training and the pilots. Where the pilots cannot tell carrier offset
from clock offset, it uses its own hard decisions too.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.estimators.model import Declined, Estimate, Observation, equalise_with
from testbed.phy.layout import Layout
from testbed.phy.modulation import fft_windows, fill_grid, symbol_samples, to_carriers, to_samples
from testbed.phy.preambles import preamble_samples
from testbed.phy.waveform import Waveform
from testbed.receiver.acquisition import Lock
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.demodulation import (
    Drift,
    can_demodulate,
    demodulate,
    margin_samples,
    mean_power,
    resample,
)
from testbed.receiver.fitting import Fit, is_stale, needs_resampling, pilot_columns, refit, stages, take_out
from testbed.receiver.tracking import decide_following_phase

NO_WANDER: Real = np.zeros(0)


class Tracked(NamedTuple):
    """What tracking makes of a burst."""

    fit: Fit
    grid: Complex
    wander: Real  # (n_rows,) the common phase that was taken out of the grid, beside the drift
    power: float  # of the burst as received, noise included


def samples_needed(layout: Layout, lock: Lock) -> int:
    """The index up to which a Synchroniser reads."""
    return lock.start + layout.n_samples + margin_samples(layout)


def take_burst(layout: Layout, buffer: SampleBuffer, lock: Lock) -> tuple[Complex, Drift]:
    """The burst's samples with a margin, and their drift as far as the preamble tells it."""
    margin = margin_samples(layout)
    received = buffer.take(lock.start - lock.early - margin, samples_needed(layout, lock))
    return received, Drift(float(margin), lock.turn, 0.0, lock.dc)


@lru_cache(16)
def tracks_by_decisions(waveform: Waveform) -> bool:
    pilots = waveform.pilots
    if waveform.spreading != "none" or len(pilots.places) < 2:
        return True
    too_close = 4 * (max(pilots.places) - min(pilots.places)) < waveform.carriers[-1] - waveform.carriers[0]
    return bool(too_close and waveform.training.symbols and not pilots.shift)


class Synchroniser:
    """Holds one burst's samples, and what is known so far of its drift and noise."""

    def __init__(self, layout: Layout, buffer: SampleBuffer, lock: Lock, tracked: Tracked | None = None) -> None:
        """It goes on from `tracked`, or else from what the preamble tells."""
        self.layout, self._lock = layout, lock
        self._received, drift = take_burst(layout, buffer, lock)
        if tracked:
            self.fit, self._grid, self._wander, self._power = tracked
            return
        self.fit = Fit(drift, lock.noise_var * layout.waveform.noise_gain, False)
        self._wander, self._power = NO_WANDER, 0.0
        if layout.waveform.oversampling > 1:
            self._sample_at_peak()
        self._grid = self._demodulate()

    def observation(self) -> Observation:
        layout, received, fit, wander = self.layout, self._received, self.fit, self._wander
        return Observation(layout, self._grid, fit.noise_var, lambda: _symbols(layout, received, fit.drift, wander))

    def power(self) -> float:
        """Mean power of the burst as received, noise included."""
        if not self._power:
            factor, first = self.layout.waveform.oversampling, margin_samples(self.layout) + self._lock.early
            burst = self._received[first * factor : (first + self.layout.n_samples) * factor]
            self._power = mean_power(burst, self._lock.dc)
        return self._power

    def track_pilots(self) -> None:
        for stop in stages(self.layout):
            self._fit(self.layout.known, pilot_columns(self.layout.waveform), stop)

    def track_known(self, sent: Complex) -> None:
        """Fit again, to a whole sent grid (n_rows, n_used)."""
        self._fit(sent, np.arange(sent.shape[1]), self.layout.n_rows)

    def track_decisions(self, guide: Callable[[Observation], Estimate]) -> None:
        """Decide a few rows with the `guide` estimator, fit to them, and go on with twice as many."""
        layout, waveform = self.layout, self.layout.waveform
        stop, columns = 1, np.arange(waveform.n_used)
        while stop < layout.n_rows:
            stop = min(max(2 * stop, waveform.training.symbols), layout.n_rows)
            observation = self.observation()
            try:
                estimate = guide(observation)
            except Declined:
                return
            values = equalise_with(observation, estimate).values
            sent = fill_grid(layout, decide_following_phase(values, layout.data.rows, layout.data.alphabet))
            if estimate.gain is not None:
                sent = to_carriers(waveform, to_samples(waveform, sent) * estimate.gain / abs(estimate.gain).mean())
            self._fit(sent.astype(np.complex64), columns, stop)
            if estimate.gain is not None:
                self._remove_delay(sent[:stop])

    def _fit(self, sent: Complex, columns: Ints, stop: int) -> None:
        """Improve drift, wander and noise from the first `stop` rows, and bring the grid up to date."""
        layout, waveform, lock, grid_drift = self.layout, self.layout.waveform, self._lock, self.fit.drift
        carriers, size = waveform.carriers, waveform.fft_size
        grid = self._demodulate() if self._wander.any() else self._grid
        is_finite, fit, wander = refit(self.fit, lock, grid, sent, columns, carriers, layout.starts[:stop], size)
        if not is_finite:
            return
        if stop < layout.n_rows:
            self.fit = fit
            self._grid = self._demodulate()
            return
        if waveform.flat:  # the scatter then holds the error of the fitted fading too
            fit = fit._replace(noise_var=min(fit.noise_var, lock.noise_var))
        self.fit, self._wander = fit, wander
        if is_stale(grid_drift, fit, lock, layout.n_samples, size) or self._needs_resampling():
            grid, grid_drift = self._demodulate(), fit.drift
        self._grid = take_out(grid, grid_drift, fit.drift, wander, carriers, layout.starts, size)

    def _needs_resampling(self) -> bool:
        waveform = self.layout.waveform
        return not can_demodulate(waveform) or needs_resampling(self.fit, self._lock, waveform.fft_size)

    def _demodulate(self) -> Complex:
        layout, drift = self.layout, self.fit.drift
        if not self._needs_resampling():
            return demodulate(layout, self._received, drift)
        return to_carriers(layout.waveform, fft_windows(layout, _symbols(layout, self._received, drift, NO_WANDER)))

    def _sample_at_peak(self) -> None:
        """Choose the sampling instant, between the samples, at which the strongest path peaks."""
        preamble = preamble_samples(self.layout.waveform)
        lead = self._lock.early + self._lock.strongest - self._lock.start
        head = self._received[
            : (2 * margin_samples(self.layout) + lead + len(preamble)) * self.layout.waveform.oversampling
        ]
        shifts = np.linspace(-0.75, 0.75, 7)
        drift = self.fit.drift
        origins = drift.origin + lead + shifts
        sizes = [
            abs(np.vdot(preamble, resample(self.layout, head, drift._replace(origin=origin), len(preamble))))
            for origin in origins
        ]
        best = int(np.argmax(sizes[1:-1])) + 1
        below, peak, above = sizes[best - 1 : best + 2]
        vertex = 0.5 * (above - below) / max(2 * peak - above - below, 1e-6 * peak)
        self._move_origin(shifts[best] + min(max(vertex, -1), 1) * (shifts[1] - shifts[0]))

    def _remove_delay(self, expected: Complex) -> None:
        """Move the sampling instant until the first rows, `expected` without any delay, show none."""
        waveform = self.layout.waveform
        products = np.sum(self._grid[: len(expected)] * expected.conj(), axis=0)
        rates = 2 * np.pi * waveform.carriers / waveform.fft_size
        products *= np.exp(-1j * np.angle(products.sum()))
        delay = -np.sum(rates * products.imag) / (np.sum(rates**2 * np.abs(products)) + 1e-300)
        self._move_origin(min(max(delay, -0.1), 0.1))
        self._grid, self._wander = self._demodulate(), NO_WANDER

    def _move_origin(self, samples: float) -> None:
        drift = self.fit.drift
        self.fit = self.fit._replace(drift=drift._replace(origin=drift.origin + float(samples)))


def _symbols(layout: Layout, received: Complex, drift: Drift, wander: Real) -> Complex:
    """(n_rows, guard + fft_size) with all drift removed."""
    symbols = symbol_samples(layout, resample(layout, received, drift))
    return symbols * np.exp(-1j * wander).astype(np.complex64)[:, None] if wander.any() else symbols
