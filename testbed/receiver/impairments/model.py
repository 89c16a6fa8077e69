"""All the impairments of one rough burst, fitted by expectation maximisation.

    air = drift(t) * channel(t) * (sent + tx_image * conj(sent)) + tones + dc + noise
    samples = step(t) * air + rx_image * conj(samples)

`drift` is the sender's phase drift, `step` the receiver's gain step, and the images come from IQ imbalance. The E step
removes the impairments as known so far, and tracks the channel by soft decisions. The M step fits them to what is left.
"""

import math
from collections.abc import Callable

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.phasor import phasors
from testbed.estimators.least_squares import least_squares
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.phy.equaliser import Equalised, equalise
from testbed.receiver.batch import LARGEST_SFO, Batch
from testbed.receiver.demodulation import observations, spectra
from testbed.receiver.impairments.cancelling import AdditiveImpairments, Residual, refit
from testbed.receiver.impairments.channel_tracking import TrackedChannel, track_channel
from testbed.receiver.impairments.excision import excised
from testbed.receiver.impairments.gain import Gain, centres, common_gain, times_if
from testbed.receiver.impairments.imbalance import mirrored
from testbed.receiver.impairments.noise import median, noise_per_cell
from testbed.receiver.impairments.tones import MOST_TONES, Tone, strongest_line

MOST_ITERATIONS = 4  # on decisions
CONVERGED = 0.05  # of the noise; an iteration that explains less is the last
STRONG_TONE = 0.004  # of the burst's power, from which on it is looked for before any decision
DROWNED_ROWS = 6
LEAST_KEPT = 0.1  # of a cell's information, however doubtful its decision

Start = Callable[[Observation], Estimate | Declined]


class ImpairmentModel:
    """It takes over `batch`, which holds this burst alone. `start` gives the channel from which decisions set out."""

    tracked: TrackedChannel
    grid: Complex  # (n_rows, n_used) of the cleaned samples
    energies: Real  # (n_rows, fft_size) of the noise in each bin

    def __init__(self, batch: Batch, start: Start, is_blind: bool = False) -> None:
        """A blind model never reads the training, and leaves the synchronisation as it is."""
        self.batch, self._start, self._is_blind = batch, start, is_blind
        self.layout = layout = batch.layouts[0].without_training if is_blind else batch.layouts[0]
        self.waveform, self._sync = batch.waveform, batch.sync[0]
        self.raw = batch.samples - np.complex64(self._sync["dc"])
        self._sync["dc"] = 0
        self.times = np.arange(len(self.raw)) / self.waveform.oversampling - self._sync["origin"]
        self._middle = layout.n_samples / 2
        self.rows = np.flatnonzero(~layout.is_training) if is_blind else slice(None)  # that it reads

        self.has_estimate = False
        self.loop_gain = 1.0  # of the loop that tracks the channel
        self.additive = AdditiveImpairments()
        self.take_gain(Gain(layout))
        self._image = np.zeros(layout.known.shape, np.complex64)  # of the last decisions
        self._weights: Real = np.ones((layout.n_rows, self.waveform.fft_size), np.float32)
        self.noise = np.full(layout.known.shape, self._sync["noise_var"], np.float32)

    def take_gain(self, gain: Gain) -> None:
        times = self.times / (1 - self._sync["sfo"])
        self.gain, self._step, self._derotation = gain, gain.step_at(times), gain.derotation_at(times)
        self._level = self.raw if self._step is None else self.raw / self._step

    def cleaned(self, keeps_step: bool = False) -> Complex:
        """The samples without all that has been fitted but the sender's image."""
        samples = times_if(self.additive.removed_from(self._level, self.times - self._middle), self._derotation)
        return times_if(samples, self._step if keeps_step else None)

    def sender_image(self) -> Complex:
        """(n_rows, n_used) what it added to the grid of the last iteration."""
        return self.tracked.channel * mirrored(self.waveform, self.tracked.sent) * np.complex64(self.additive.tx_image)

    def converge(self) -> None:
        """Fit with soft decisions alone. Raises Declined if `start` does."""
        self._before_decisions()
        for iteration in range(MOST_ITERATIONS):
            self.e_step(None)
            if (iteration > 1 and self.is_hopeless) or self.m_step():
                return
        self.e_step(None)

    def e_step(self, sent: Complex | None) -> None:
        """Track the channel, on decisions or on `sent`, and measure the noise."""
        bins = self.waveform.bins
        if sent is not None:
            self._image = mirrored(self.waveform, sent) * np.complex64(self.additive.tx_image)
        self._cells = self._demodulated(self.cleaned())
        self._left = self._cells.copy()
        self.grid = grid = self._cells.take(bins, axis=1)
        self.tracked = found = track_channel(
            self.layout, grid, self.noise, self._first_response(), self._image, sent, self.loop_gain
        )
        if not np.isfinite(found.channel.sum()):
            raise Declined("the channel was lost")
        self.has_estimate = True
        self._left[:, bins] -= found.channel * (found.sent + self._image)
        self.energies = np.abs(self._left) ** 2
        self.energies[:, bins] += np.abs(found.channel) ** 2 * found.sent_var
        self.energies += 1e-10 * float(np.mean(np.abs(grid) ** 2)) + 1e-36
        noise = np.full(self.energies.shape, np.inf, np.float32)
        noise[self.rows] = noise_per_cell(self.energies[self.rows], bins)
        before, self._weights, self.noise = self.noise, 1 / noise, np.minimum(noise.take(bins, axis=1), 1e30)
        self._surprise = float(np.mean(np.log(self.noise[self.rows] / before[self.rows]) ** 2))

    def m_step(self) -> bool:
        """Improve the estimates of the impairments. Returns whether they have converged."""
        found, bins = self.tracked, self.waveform.bins
        image, tx_image = mirrored(self.waveform, found.sent), np.zeros_like(self._left)
        tx_image[:, bins] = found.channel * image
        levels = self.energies[self.rows][:, bins].mean(axis=0)
        if levels.max() > 2.5 * median(levels):
            self._add_tone(self._left * np.sqrt(self._weights / self._weights.mean(axis=0)), 0.0)
        # Doubtful decisions take up a part of any error, so what is left of it counts for less, and is made larger.
        decision_var, kept = np.abs(found.channel) ** 2 * found.sent_var / self.noise, np.ones_like(self._weights)
        kept[:, bins] = np.where(found.sent_var > 0, np.maximum(1 - decision_var.mean(axis=0), LEAST_KEPT) ** 0.75, 1)
        explained = self._refit(self._left / kept, self._weights * kept, tx_image)
        self._image = image * np.complex64(self.additive.tx_image)
        return max(explained, 0.0 if self._is_blind else self._resynchronise(), self._surprise / 6) < CONVERGED

    @property
    def is_hopeless(self) -> bool:
        """Whether a run of rows is drowned on most carriers, as by another burst, so that no try can decode it."""
        layout, middle = self.layout, self.waveform.n_used // 2
        levels = np.sort(self.noise)
        snrs = np.mean(np.abs(self.tracked.channel) ** 2, axis=1) / levels[:, middle]
        needed = 2 * (2 ** (layout.n_framed_bits / len(layout.data.rows)) - 1)  # 3 dB above Shannon's bound
        is_drowned = (snrs < needed) & (levels[:, -1] < 10 * levels[:, middle])  # a narrow band can be excised
        return bool(np.convolve(is_drowned, np.ones(DROWNED_ROWS)).max() > DROWNED_ROWS - 0.5)

    def differs_from(self, sent: Complex) -> bool:
        """Whether wrong or doubtful decisions have changed the noise on some carrier noticeably."""
        found = self.tracked
        errors = np.abs(found.channel) ** 2 * (np.abs(found.sent - sent) ** 2 + found.sent_var)
        return bool(errors.mean(axis=0).max() > 0.25 * median(self.noise[::4]))

    def cell_noise(self) -> Real:
        """(n_rows, n_used) the energy of the noise alone, without the tracked channel's error; blind, fewer rows."""
        energies, found = self.energies[self.rows][:, self.waveform.bins], self.tracked
        errors = (found.channel_var * np.abs(found.sent) ** 2)[self.rows]
        shares = np.maximum(1 - errors.sum(axis=0) / energies.sum(axis=0), 0.5)
        noise: Real = energies * shares * (1 + 1 / self.waveform.n_used)  # each row's gain was fitted
        return noise

    def bin_noise(self) -> Real:
        """(fft_size,) its mean in each bin, the unused ones too, unless a matched filter has emptied those."""
        used = self.cell_noise().mean(axis=0, dtype=float)
        levels: Real = self.energies.mean(axis=0, dtype=float)
        levels[0] -= 0.999 * abs(self._left[:, 0].mean()) ** 2  # the sender's leakage
        if self._sync["needs_resampling"]:
            levels[:] = median(used)
        levels[self.waveform.bins] = used
        return levels

    def equalised(self, excised: tuple[Complex, Complex, Real] | None = None) -> Equalised:
        """The data cells of the last `e_step`, or of what `excised` has made of it."""
        cells, channel = self.layout.data, self.tracked.channel
        grid, channel, noise = excised or (self.grid - channel * self._image, channel, self.noise)
        values, weights = equalise(self.layout, cells, grid, channel, float(noise.min()))
        return Equalised(values, weights * (noise.min() / noise[cells.rows, cells.columns]))

    def excised(self) -> tuple[Complex, Complex, Real] | None:
        every_bin = self._cells.copy()
        every_bin[:, self.waveform.bins] = self.grid - self.tracked.channel * self._image
        return excised(self.layout, every_bin, self.tracked.channel, 1 / self._weights)

    def _demodulated(self, samples: Complex) -> Complex:
        """(n_rows, fft_size)."""
        self.batch.samples = samples
        cells = spectra(self.batch)
        if self._is_blind:
            cells[self.layout.is_training] = 0
        return cells

    def _first_response(self) -> Complex:
        opening = self.noise[self.rows][: self.waveform.training.symbols or None].mean(axis=0, dtype=float)
        level = float(opening.mean())
        known, grid = self.layout.known, self.grid
        if self.additive.tx_image:
            grid = grid * np.divide(known, known + self._image, out=np.ones_like(known), where=known != 0)
        seen = Observation(self.layout, grid, level, observations(self.batch)[0].make_samples, opening / level)
        if isinstance(estimate := self._start(seen), Declined):
            raise estimate
        return estimate.response

    def _before_decisions(self) -> None:
        """Subtract tones that are strong enough to mislead decisions, and see where the training is disturbed."""
        layout, bins = self.layout, self.waveform.bins
        pilots = layout.without_training.known
        for _ in range(MOST_TONES + 1):
            left = self._demodulated(self.cleaned())
            grid = left.take(bins, axis=1)
            left[:, bins] -= least_squares(grid, pilots, 1.0)[0] * pilots  # or they may pass for tones
            left[layout.is_training] = 0
            if not self._add_tone(left, STRONG_TONE):
                break
            self._refit(
                left, np.ones_like(self._weights) * ~layout.is_training[:, None] / np.mean(np.abs(left) ** 2), None
            )
        if (count := self.waveform.training.symbols) > 1 and not self._is_blind:
            known = layout.known[:count]
            left = grid[:count] - least_squares(grid[:count], known, 1.0)[0] * known
            levels = np.convolve(np.sum(np.abs(left) ** 2, axis=0) / (count - 1), [0.25, 0.5, 0.25], "same")
            usual = max(median(levels) * 1.2, 1e-10 * float(np.mean(np.abs(grid) ** 2)), 1e-36)
            self.noise[:] = np.where(levels > 4 * usual, levels, usual)
        elif (is_pair := (pilots[1:] != 0) & (pilots[:-1] != 0)).any():
            # The first measure of the noise held the tones too. One pilot to the next shows what is left.
            late, early = pilots[1:][is_pair], pilots[:-1][is_pair]
            steps = np.abs(grid[1:][is_pair] * early - grid[:-1][is_pair] * late) ** 2
            usual = median(steps / (np.abs(early) ** 2 + np.abs(late) ** 2)) / math.log(2)
            self.noise[:] = max(min(usual, self._sync["noise_var"]), 1e-10 * float(np.mean(np.abs(grid) ** 2)), 1e-36)
        # The data on a tone's own carriers have left its size in doubt.
        for tone in self.additive.tones:
            place = (tone.rad_per_sample - self._sync["cfo_rad_per_sample"]) * self.waveform.fft_size / (2 * math.pi)
            self.noise += 2 * np.sinc(self.waveform.carriers - place) ** 2 * np.mean(np.abs(grid) ** 2) / layout.n_rows

    def _add_tone(self, left: Complex, least_share: float) -> bool:
        """If `left` (n_rows, fft_size) holds a new one. `_refit` then finds its size."""
        tones, sync = self.additive.tones, self._sync
        windows = np.fft.ifft(left, norm="ortho") * phasors(self.batch.common_phase_rad)[:, None]
        if (derotation := self.gain.derotation_at(self.layout.starts[:, None] + np.arange(left.shape[1]))) is not None:
            windows /= derotation
        line = strongest_line(windows, self.layout.starts, least_share) if len(tones) < MOST_TONES else None
        if line is None:
            return False
        line = line / (1 - sync["sfo"]) + sync["cfo_rad_per_sample"]
        if any(abs(line - known) * self.layout.n_samples < 2 * math.pi for known in (0, *(t[0] for t in tones))):
            return False
        self.additive = self.additive._replace(tones=(*tones, Tone(line, 0)))
        return True

    def _refit(self, left: Complex, weights: Real, tx_image: Complex | None) -> float:
        def spectra_of(samples: Complex) -> Complex:
            return self._demodulated(times_if(samples, self._derotation))

        residual = Residual(left, weights, centres(self.layout)[:, None] - self._middle, tx_image)
        self.additive, explained = refit(self.additive, residual, self._level, self.times - self._middle, spectra_of)
        return explained

    def _resynchronise(self) -> float:
        """Renew the gain and the offsets of carrier and clock. Returns about what share of the noise that removes."""
        sync, before = self._sync, self.gain
        gains, sfo_step = common_gain(self.layout, self.tracked.channel)
        gain, cfo_step = before.refitted(self._cells, self._cells - self._left, gains)
        sync["cfo_rad_per_sample"] += cfo_step
        sync["sfo"] = np.clip(sync["sfo"] + sfo_step, -LARGEST_SFO, LARGEST_SFO)
        self.take_gain(gain)
        # What counts is how far the carrier was off within the symbols, which makes the carriers leak.
        errors = (cfo_step + gain.drift_rates() - before.drift_rates()) * self.waveform.fft_size
        snr = float(np.mean(np.abs(self.tracked.channel) ** 2)) / median(self.noise[::4])
        has_moved = abs((gain.step or [-1])[0] - (before.step or [-1])[0]) > 0.5
        return max(float(np.mean(errors**2)) / 12 * snr, has_moved, abs(sfo_step) * self.layout.n_samples / 40)
