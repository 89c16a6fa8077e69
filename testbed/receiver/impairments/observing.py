"""What estimators see of an impaired burst: the cleaned samples, synchronised as any others, and the noise per carrier.

It comes from soft decisions, never from decoded data. Those decisions start from the training, so for a blind estimator
the tones, the images and the noise are fitted again, from decisions that start from a blind estimate. The phase drift
is a part of the synchronisation, which all estimators share.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from testbed.common.arrays import Complex, Mask
from testbed.estimators.chain import parse_estimator
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.phy.layout import Layout
from testbed.phy.modulation import to_samples
from testbed.receiver.batch import Batch
from testbed.receiver.demodulation import demodulate, observations
from testbed.receiver.impairments.cancelling import AdditiveImpairments
from testbed.receiver.impairments.fitting import converge, first_posterior, without_strong_tones
from testbed.receiver.impairments.gain_step import gain_by_row
from testbed.receiver.impairments.imbalance import mirrored
from testbed.receiver.impairments.model import Model
from testbed.receiver.impairments.noise import noise_shape
from testbed.receiver.impairments.posterior import Posterior

BLIND_START = "beam+em"

Tracker = Callable[[Batch, Mask | None], None]  # the tracking stage, and the cells that it may use


def observe(posterior: Posterior, track: Tracker) -> tuple[Observation, Batch]:
    """From a fit that has converged. Also returns the batch, whose `sync` tells what was taken out."""
    model = posterior.model
    batch = model.to_track(model.cleaned(keeps_step=True), posterior.usual_noise)  # a step is a change of channel
    track(batch, posterior.is_undisturbed)
    seen = _observation(posterior, batch)
    if not model.layout.is_training.any():  # its decisions were blind
        return seen, batch
    blind = cache(partial(_observed_blindly, replace(model, batch=batch.with_samples(model.batch.samples))))
    return replace(seen, for_blind=lambda given: _with_changes(blind(), seen, given)), batch


def _with_changes(blind: Observation, seen: Observation, given: Observation) -> Observation:
    """`blind`, with whatever was added to `seen` to make `given`: the scorer perturbs what an estimator gets."""
    if given.grid is seen.grid:
        return blind
    grid = blind.grid + (given.grid - seen.grid)
    return replace(blind, grid=grid, make_samples=lambda: blind.samples + (given.samples - seen.samples))


@np.errstate(all="ignore")
def _observed_blindly(model: Model) -> Observation:
    """Of the `model`, only the synchronisation stays."""
    model = replace(model, first_estimate=_blind_estimate, is_blind=True, additive=AdditiveImpairments())
    posterior = None
    with suppress(Declined, np.linalg.LinAlgError):
        model = without_strong_tones(model)
        posterior = converge(first_posterior(model))
        model = posterior.model
    batch = model.batch.with_samples(model.cleaned(keeps_step=True))
    demodulate(batch, batch.all)
    return _observation(posterior, batch) if posterior else observations(batch)[0]


def _blind_estimate(observation: Observation) -> Estimate | Declined:
    return parse_estimator(BLIND_START).run_batch([observation])[0]


def _observation(posterior: Posterior, batch: Batch) -> Observation:
    """That of `batch`, without the sender's image and with the posterior's noise."""
    seen, model, tracked = observations(batch)[0], posterior.model, posterior.tracked
    steps = np.abs(gain_by_row(model.layout, model.step)[:, None]).astype(np.float32)
    energies = posterior.noise_energies() * steps[model.is_read] ** 2
    if (shape := noise_shape(energies)) is not None:
        seen = replace(seen, noise_var=float(energies.mean()), noise_shape=shape)
    if not model.additive.tx_image:
        return seen
    # Tracking has rotated the cells since the model saw them. Equal cells show by how much, whatever they hold.
    rotations = seen.grid * posterior.grid.conj()
    image = tracked.channel * mirrored(batch.waveform, tracked.sent) * model.additive.tx_image
    image = (image * steps * rotations / (np.abs(rotations) + 1e-36)).astype(np.complex64)
    return replace(seen, grid=seen.grid - image, make_samples=partial(_less, seen.layout, seen.make_samples, image))


def _less(layout: Layout, make_samples: Callable[[], Complex], cells: Complex) -> Complex:
    waveform = layout.waveform
    bodies, guard = to_samples(waveform, cells), waveform.guard
    if waveform.guard_type == "cp":
        return make_samples() - np.pad(bodies, ((0, 0), (guard, 0)), "wrap")
    return make_samples() - np.pad(bodies, ((0, 0), (0, guard)))
