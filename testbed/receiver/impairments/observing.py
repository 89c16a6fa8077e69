"""What estimators see of a rough burst: the cleaned samples, synchronised as any others, and the noise per carrier.

It comes from soft decisions, never from decoded data. Those decisions start from the training, so for a blind estimator
the tones, the images and the noise are fitted again, from decisions that start from a blind estimate. The common gain
is a part of the synchronisation, which all estimators share.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cache, partial

import numpy as np

from testbed.common.arrays import Complex, Mask
from testbed.estimators.chain import parse_estimator
from testbed.estimators.model import Declined, Observation
from testbed.phy.layout import Layout
from testbed.phy.modulation import to_samples
from testbed.receiver.batch import Batch
from testbed.receiver.demodulation import demodulate, observations
from testbed.receiver.impairments.gain import Gain
from testbed.receiver.impairments.model import ImpairmentModel
from testbed.receiver.impairments.noise import median, noise_shape

BLIND_START = "beam+em"
DISTURBED = 6.0  # times the usual noise, from which on a pilot is left out of the tracking

Tracker = Callable[[Batch, Mask | None], None]


def observe(model: ImpairmentModel, track: Tracker) -> tuple[Observation, Batch]:
    """From a model that has converged. Also returns the batch, whose `sync` tells what was taken out."""
    batch = model.batch.part([0])
    batch.samples = model.cleaned(keeps_step=True)  # as it keeps any change of the channel
    batch.acquired["cfo_rad_per_sample"] = batch.sync["cfo_rad_per_sample"]
    batch.sync["noise_var"] = usual = median(model.noise)
    demodulate(batch, batch.all)
    track(batch, model.noise > DISTURBED * usual)
    seen = _cleaned(model, batch)
    if not model.layout.is_training.any():  # its decisions were blind
        return seen, batch
    blind = cache(partial(_blindly_cleaned, batch, model.raw, model.gain))
    return replace(seen, for_blind=lambda given: _with_changes(blind(), seen, given)), batch


def _with_changes(blind: Observation, seen: Observation, given: Observation) -> Observation:
    """`blind`, with whatever was added to `seen` to make `given`: the scorer perturbs what an estimator gets."""
    if given.grid is seen.grid:
        return blind
    grid = blind.grid + (given.grid - seen.grid)
    return replace(blind, grid=grid, make_samples=lambda: blind.samples + (given.samples - seen.samples))


def _blindly_cleaned(batch: Batch, raw: Complex, gain: Gain) -> Observation:
    own = copy(batch)
    own.samples, own.sync, own.grid = raw, batch.sync.copy(), np.empty_like(batch.grid)
    model = ImpairmentModel(own, lambda each: parse_estimator(BLIND_START).run_batch([each])[0], is_blind=True)
    model.take_gain(gain)
    with suppress(Declined, np.linalg.LinAlgError), np.errstate(all="ignore"):
        model.converge()
    own.samples = model.cleaned(keeps_step=True)
    demodulate(own, own.all)
    return _cleaned(model, own)


def _cleaned(model: ImpairmentModel, batch: Batch) -> Observation:
    """The observation of `batch`, without the sender's image and with the model's noise."""
    seen = observations(batch)[0]
    if not model.has_estimate:
        return seen
    steps = np.abs(model.gain.step_by_row()[:, None]).astype(np.float32)
    energies = model.cell_noise() * steps[model.rows] ** 2
    if (shape := noise_shape(energies)) is not None:
        seen = replace(seen, noise_var=float(energies.mean()), noise_shape=shape)
    if not model.additive.tx_image:
        return seen
    # Tracking has rotated the cells since the model saw them. Equal cells show by how much, whatever they hold.
    rotations = seen.grid * model.grid.conj()
    image = (model.sender_image() * steps * rotations / (np.abs(rotations) + 1e-36)).astype(np.complex64)
    return replace(seen, grid=seen.grid - image, make_samples=partial(_less, seen.layout, seen.make_samples, image))


def _less(layout: Layout, make_samples: Callable[[], Complex], cells: Complex) -> Complex:
    waveform = layout.waveform
    bodies, guard = to_samples(waveform, cells), waveform.guard
    if waveform.guard_type == "cp":
        return make_samples() - np.pad(bodies, ((0, 0), (guard, 0)), "wrap")
    return make_samples() - np.pad(bodies, ((0, 0), (0, guard)))
