"""The E step: given the model, the moving channel, what each cell sent, and the noise that is left in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.common.arrays import Complex, Mask, Real
from testbed.estimators.model import Declined, Observation
from testbed.phy.equaliser import Equalised, equalise
from testbed.receiver.demodulation import observations
from testbed.receiver.impairments.channel_tracking import TrackedChannel, track_channel
from testbed.receiver.impairments.excision import Excised, excised
from testbed.receiver.impairments.imbalance import mirrored
from testbed.receiver.impairments.model import Model
from testbed.receiver.impairments.noise import least_noise, median, noise_per_cell

UNREAD_NOISE = 1e30  # of a cell that must not count, within single precision
DISTURBED = 6.0  # times the usual noise
DROWNED_ROWS = 6  # in a run, which no code bridges
NARROW = 10.0  # interference is so if the loudest carrier has this many times the usual noise


@dataclass(frozen=True, eq=False)
class Posterior:
    model: Model
    tracked: TrackedChannel
    image: Complex  # (n_rows, n_used) what the sender's IQ imbalance added to `tracked.sent`
    # These are (n_rows, fft_size), since the unused bins show interference too.
    cells: Complex  # of the cleaned samples
    residual: Complex  # the same without the signal
    energies: Real  # of the residual, with what doubtful decisions have hidden of it
    bin_noise: Real  # the noise variance that those energies show

    @property
    def grid(self) -> Complex:
        """(n_rows, n_used)."""
        return self.cells.take(self.model.batch.waveform.bins, axis=1)

    @cached_property
    def noise(self) -> Real:
        """(n_rows, n_used) the variance in each cell."""
        return self.bin_noise.take(self.model.batch.waveform.bins, axis=1)

    @cached_property
    def usual_noise(self) -> float:
        return median(self.noise[::4])  # it changes slowly from row to row

    @property
    def is_undisturbed(self) -> Mask:
        """(n_rows, n_used) the cells that are fit to track by."""
        return self.noise <= DISTURBED * self.usual_noise

    @property
    def is_drowned(self) -> bool:
        """Whether a run of rows is lost on most carriers, as under another burst, so that no try can decode it."""
        layout, levels = self.model.layout, np.sort(self.noise)
        usual, loudest = levels[:, levels.shape[1] // 2], levels[:, -1]
        needed = 2 * (2 ** (layout.n_framed_bits / len(layout.data.rows)) - 1)  # 3 dB above Shannon's bound
        is_lost = (np.mean(np.abs(self.tracked.channel) ** 2, axis=1) < needed * usual) & (loudest < NARROW * usual)
        return bool(np.convolve(is_lost, np.ones(DROWNED_ROWS, int)).max() == DROWNED_ROWS)

    def noise_energies(self) -> Real:
        """(n_read_rows, n_used) the energies without the tracked channel's own error, which is at most half of them."""
        is_read, waveform, tracked = self.model.is_read, self.model.batch.waveform, self.tracked
        energies = self.energies[is_read][:, waveform.bins]
        errors = (tracked.channel_var * np.abs(tracked.sent) ** 2)[is_read]
        shares = np.maximum(1 - errors.sum(axis=0) / energies.sum(axis=0), 0.5)
        noise: Real = energies * shares * (1 + 1 / waveform.n_used)  # each row's gain has taken up one cell's noise
        return noise

    def equalised(self, excises: bool = False) -> Equalised:
        """The data cells, each weighted by its own noise. Excision is slow, so it waits until it is needed."""
        layout, bins, channel = self.model.layout, self.model.batch.waveform.bins, self.tracked.channel
        cells = self.cells.copy()
        cells[:, bins] -= channel * self.image
        as_it_is = Excised(cells.take(bins, axis=1), channel, self.noise)
        grid, channel, noise = (excises and excised(layout, cells, channel, self.bin_noise)) or as_it_is
        values, weights = equalise(layout, layout.data, grid, channel, float(noise.min()))
        return Equalised(values, weights * (noise.min() / noise[layout.data.rows, layout.data.columns]))


def e_step(model: Model, noise: Real, sent: Complex, is_known: bool) -> Posterior:
    """`noise` and `sent` (n_rows, n_used) are the best so far. Unless `sent` is known, it serves only for its image.

    Raises Declined if there is no channel to follow.
    """
    waveform, samples = model.batch.waveform, model.cleaned()
    cells, image = model.spectra_of(samples), mirrored(waveform, sent) * np.complex64(model.additive.tx_image)
    grid = cells.take(waveform.bins, axis=1)
    first = _first_response(model, samples, grid, noise, image)
    tracked = track_channel(model.layout, grid, noise, first, image, sent if is_known else None, model.loop_gain)
    if not np.isfinite(tracked.channel.sum()):
        raise Declined("the channel was lost")

    residual = cells.copy()
    residual[:, waveform.bins] -= tracked.channel * (tracked.sent + image)
    energies = np.abs(residual) ** 2 + least_noise(grid)
    energies[:, waveform.bins] += np.abs(tracked.channel) ** 2 * tracked.sent_var
    bin_noise = np.full(energies.shape, UNREAD_NOISE, np.float32)
    bin_noise[model.is_read] = noise_per_cell(energies[model.is_read], waveform.bins)
    return Posterior(model, tracked, image, cells, residual, energies, bin_noise)


def _first_response(model: Model, samples: Complex, grid: Complex, noise: Real, image: Complex) -> Complex:
    """(n_used,) by the model's estimator, from known cells without their image, and the noise on each carrier."""
    layout, known = model.layout, model.layout.known
    noise_vars = noise[model.is_read][: layout.waveform.training.symbols or None].mean(axis=0, dtype=float)
    if model.additive.tx_image:
        grid = grid * np.divide(known, known + image, out=np.ones_like(known), where=known != 0)
    make_samples, noise_var = observations(model.batch.with_samples(samples))[0].make_samples, float(noise_vars.mean())
    estimate = model.first_estimate(Observation(layout, grid, noise_var, make_samples, noise_vars / noise_var))
    if isinstance(estimate, Declined):
        raise estimate
    return estimate.response
