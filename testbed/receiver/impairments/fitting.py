"""Fit the model by expectation maximisation (Dempster, Laird and Rubin, J. R. Stat. Soc. B 39(1), 1977).

The hidden variables are the sent data and the channel. `posterior` is the E step, which finds them given the
impairments. The M step here fits the impairments to what they leave unexplained.
"""

import math
from dataclasses import replace

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.phasor import phasors
from testbed.estimators.least_squares import least_squares
from testbed.receiver.impairments.cancelling import Residual, refit
from testbed.receiver.impairments.gain_step import find_step, gain_by_row
from testbed.receiver.impairments.imbalance import mirrored
from testbed.receiver.impairments.model import Model
from testbed.receiver.impairments.noise import first_noise, median
from testbed.receiver.impairments.posterior import Posterior, e_step
from testbed.receiver.impairments.tones import MOST_TONES, Tone, strongest_line
from testbed.receiver.tracking.known_cells import leakage, track_known

MOST_ITERATIONS = 4
STRONG_TONE = 0.004  # of the burst's power; such a tone misleads decisions, so it is looked for before any
LOUD_CARRIER = 2.5  # times the usual noise, from which on a weaker tone is looked for
LEAST_INFORMATION = 0.1  # the share that a cell keeps, however doubtful its decision
LEAST_DRIFT_RAD = 0.5  # below it, one phase for each row is enough
PATHS = 3  # that move independently in a small room
# An iteration is the last if it changes less than all of these:
SMALL_IMPROVEMENT = 0.05  # the share of the noise that it removes
SMALL_NOISE_CHANGE = 0.55  # the rms change of the cells' noise variance, in nepers
SMALL_SLIP = 2.0  # samples by which it moves the last FFT window


def without_strong_tones(model: Model) -> Model:
    """The model, made to subtract the tones that stand out from the data themselves."""
    layout, bins, pilots = model.layout, model.batch.waveform.bins, model.layout.without_training.known
    for _ in range(MOST_TONES):
        cells = model.spectra_of(model.cleaned())
        cells[:, bins] -= least_squares(cells.take(bins, axis=1), pilots, 1.0)[0] * pilots  # they may pass for tones
        cells[layout.is_training] = 0
        if (with_tone := _with_new_tone(model, cells, STRONG_TONE)) is None:
            break
        weights = np.ones(cells.shape, np.float32) * ~layout.is_training[:, None] / np.mean(np.abs(cells) ** 2)
        model = _refitted(with_tone, Residual(cells, weights, None))[0]
    return model


def first_posterior(model: Model) -> Posterior:
    """The first E step, with the noise that the known cells show."""
    layout, waveform, sync = model.layout, model.batch.waveform, model.batch.sync[0]
    grid = model.spectra_of(model.cleaned()).take(waveform.bins, axis=1)
    noise = first_noise(layout, grid, float(sync["noise_var"]))
    for tone in model.additive.tones:  # the data on its own carriers have left its size in doubt
        carrier = (tone.rad_per_sample - sync["cfo_rad_per_sample"]) * waveform.fft_size / (2 * math.pi)
        noise += 2 * np.sinc(waveform.carriers - carrier) ** 2 * np.mean(np.abs(grid) ** 2) / layout.n_rows
    return e_step(model, noise, np.zeros_like(grid), is_known=False)


def converge(posterior: Posterior, sent: Complex | None = None, most_iterations: int = MOST_ITERATIONS) -> Posterior:
    """Alternate the two steps, on soft decisions or else on the grid that was `sent`."""
    before, is_known = posterior, sent is not None
    if sent is not None:
        posterior = e_step(posterior.model, posterior.noise, sent, is_known)
    for iteration in range(most_iterations):
        if iteration > 1 and not is_known and posterior.is_drowned:
            break
        model, has_converged = m_step(posterior)
        if has_converged and posterior is not before and _noise_change(posterior, before) < SMALL_NOISE_CHANGE:
            return replace(posterior, model=model)
        before, posterior = posterior, e_step(model, posterior.noise, posterior.tracked.sent, is_known)
    return posterior


def m_step(posterior: Posterior) -> tuple[Model, bool]:
    """A better model, and whether it hardly differs from the posterior's."""
    model, tracked, bins = posterior.model, posterior.tracked, posterior.model.batch.waveform.bins
    weights = model.is_read[:, None] / posterior.bin_noise
    levels = posterior.energies[model.is_read][:, bins].mean(axis=0)
    if levels.max() > LOUD_CARRIER * median(levels):
        model = _with_new_tone(model, posterior.residual * np.sqrt(weights / weights.mean(axis=0)), 0.0) or model

    # A doubtful decision takes up a part of any error. That is EM's missing information (Louis, J. R. Stat. Soc. B
    # 44(2), 1982): dividing the residual by the share that is left speeds up the fit, and the cell counts for less.
    missing = np.mean(np.abs(tracked.channel) ** 2 * tracked.sent_var / posterior.noise, axis=0)
    shares, tx_image = np.ones_like(weights), np.zeros_like(posterior.residual)
    shares[:, bins] = np.where(tracked.sent_var > 0, np.maximum(1 - missing, LEAST_INFORMATION), 1)
    tx_image[:, bins] = tracked.channel * mirrored(model.batch.waveform, tracked.sent)
    model, removed = _refitted(model, Residual(posterior.residual / shares, weights * shares, tx_image))
    if model.is_blind:
        return model, removed < SMALL_IMPROVEMENT
    better = _tracked_again(_with_step_and_drift(model, posterior), posterior)
    return better, removed < SMALL_IMPROVEMENT and _is_synchronised_alike(better, model, posterior)


def _with_new_tone(model: Model, residual: Complex, least_share: float) -> Model | None:
    """If `residual` (n_rows, fft_size) holds one with that share of its power. `_refitted` then finds its size."""
    tones, sync, starts = model.additive.tones, model.batch.sync[0], model.layout.starts
    if len(tones) == MOST_TONES:
        return None
    # A tone does not share the sender's phase, so what was taken out of that is put back.
    phases = model.drift_at(starts[:, None] + np.arange(residual.shape[1])) + model.batch.common_phase_rad[:, None]
    windows = np.fft.ifft(residual, norm="ortho") * phasors(phases.ravel()).reshape(phases.shape)
    if (line := strongest_line(windows, starts, least_share)) is None:
        return None
    line = line / (1 - sync["sfo"]) + sync["cfo_rad_per_sample"]
    resolution = 2 * math.pi / model.layout.n_samples
    if any(abs(line - known) < resolution for known in (0, *(tone.rad_per_sample for tone in tones))):
        return None
    tone = Tone(line, 0, model.layout.n_samples / 2)
    return replace(model, additive=model.additive._replace(tones=(*tones, tone)))


def _refitted(model: Model, residual: Residual) -> tuple[Model, float]:
    """With better tones, DC and images; and the share of the noise that this removes."""

    def spectra_of(samples: Complex) -> Complex:
        return model.spectra_of(model.without_drift(samples))

    additive, removed = refit(model.additive, residual, model.without_step, model.times, model.row_times, spectra_of)
    return replace(model, additive=additive), removed


def _with_step_and_drift(model: Model, posterior: Posterior) -> Model:
    """They are what is common to all carriers of the tracked channel, in its size and in its phase."""
    layout, tracked, times = model.layout, posterior.tracked, model.row_times
    step = find_step(layout, posterior.cells, posterior.cells - posterior.residual, tracked.channel, model.step)
    step_change = np.angle(gain_by_row(layout, model.step) / gain_by_row(layout, step))
    phases = np.unwrap(model.drift_at(times) + tracked.common_phase_rad + step_change)
    slope, intercept = np.polyfit(times, phases, 1)  # a steady rise is no drift, and moves to the carrier offset
    drift_rad = phases - intercept - slope * times
    model = model.with_offsets(model.batch.sync["cfo_rad_per_sample"][0] + slope, model.batch.sync["sfo"][0])
    return replace(model, step=step, phase_drift_rad=drift_rad if np.ptp(drift_rad) > LEAST_DRIFT_RAD else None)


def _tracked_again(model: Model, posterior: Posterior) -> Model:
    """With the offsets that the tracking stage finds in the cleaned samples, from the soft decisions."""
    layout, tracked = model.layout, posterior.tracked
    # That stage takes the channel for static. To it, motion is a noise that does not average out over the cells.
    motion = float(np.mean(np.var(np.abs(tracked.channel), axis=0)))
    batch = model.to_track(model.cleaned(), posterior.usual_noise + motion * tracked.channel.size / PATHS)
    track_known(batch, batch.all, (tracked.sent + posterior.image) * posterior.is_undisturbed, layout.n_rows)
    return model.with_offsets(batch.sync["cfo_rad_per_sample"][0], batch.sync["sfo"][0])


def _is_synchronised_alike(new: Model, old: Model, posterior: Posterior) -> bool:
    layout, times, now, before = new.layout, new.row_times, new.batch.sync[0], old.batch.sync[0]
    drift_change = np.diff(new.drift_at(times) - old.drift_at(times)) / np.diff(times)
    cfo_change = math.sqrt(np.mean((now["cfo_rad_per_sample"] - before["cfo_rad_per_sample"] + drift_change) ** 2))
    snr = float(np.mean(np.abs(posterior.tracked.channel) ** 2)) / posterior.usual_noise
    return bool(
        leakage(cfo_change, layout.waveform.fft_size) * snr < SMALL_IMPROVEMENT
        and abs(now["sfo"] - before["sfo"]) * layout.n_samples < SMALL_SLIP
        and (new.step and new.step.at) == (old.step and old.step.at)
    )


def _noise_change(new: Posterior, old: Posterior) -> float:
    is_read = new.model.is_read
    return math.sqrt(np.mean(np.log(new.noise[is_read] / old.noise[is_read]) ** 2))
