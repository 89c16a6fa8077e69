"""The way of a burst that `inspection` has found impaired: fit the model, make the observation, decode, and report."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.model import Declined, Observation
from testbed.phy.equaliser import Equalised
from testbed.phy.frames import Frame, read_frame
from testbed.phy.modulation import fill_grid
from testbed.receiver.batch import Batch
from testbed.receiver.impairments.doppler import doppler_per_sample
from testbed.receiver.impairments.fitting import converge, first_posterior, without_strong_tones
from testbed.receiver.impairments.model import FirstEstimate, Model
from testbed.receiver.impairments.observing import Tracker, observe
from testbed.receiver.impairments.posterior import Posterior
from testbed.receiver.impairments.report import measure
from testbed.receiver.results.findings import Findings
from testbed.receiver.retry import try_again

MOST_RETRIES = 5
FAST, SLOW = 1.2, 0.4  # the loop gain for a failed frame whose channel moves, and for one whose channel does not
NOTICEABLE = 0.25  # of the noise; wrong decisions that add this much on some carrier would spoil the findings


class Stages(NamedTuple):
    """The receiver's ordinary stages, which serve the cleaned burst too."""

    first_estimate: FirstEstimate
    track: Tracker
    equalise: Callable[[Observation], Equalised | None]  # None if the estimator declines
    may_retry: bool  # else only `equalise` leads to a frame


class Mitigated(NamedTuple):
    observation: Observation
    batch: Batch  # of this burst alone, synchronised as the observation is
    frame: Frame | None  # None if there is no new one
    data: Equalised | None  # only if no check sum vouches for that frame
    snr: float
    findings: Findings


@np.errstate(all="ignore")  # a false header may announce silence, or samples out of all range
def mitigate(batch: Batch, first: Frame, stages: Stages) -> Mitigated | None:
    """`batch` holds the one burst, and `first` is its frame so far. None if there is no channel to follow."""
    layout, frame, data = batch.longest, None, None
    try:
        posterior = converge(first_posterior(without_strong_tones(Model(_as_acquired(batch), stages.first_estimate))))
        observation, synchronised = observe(posterior, stages.track)
        # From here on decoded data are used, and estimators see nothing of them.
        if stages.may_retry and first.fcs_ok is not None:
            frame, posterior = _good_frame(posterior, first)
        if frame is None and (data := stages.equalise(observation)):
            frame = read_frame(layout, data)
        good = frame if frame and frame.fcs_ok else first
        if good.fcs_ok and _has_wrong_decisions(posterior, sent := fill_grid(layout, good.points)):
            posterior = converge(posterior, sent)
        snr, findings = measure(posterior)
    except (Declined, np.linalg.LinAlgError):
        return None
    if not math.isfinite(snr + observation.noise_var + abs(observation.grid.sum())):
        return None
    return Mitigated(observation, synchronised, frame, None if frame and frame.fcs_ok else data, snr, findings)


def _as_acquired(batch: Batch) -> Batch:
    """Without DC, and without what tracking has found, since the impairment may have misled it."""
    batch = batch.with_samples(batch.samples - np.complex64(batch.sync["dc"][0]))
    batch.sync["dc"] = batch.common_phase_rad[:] = 0
    if batch.waveform.training.symbols:  # without training, the preamble alone tells too little
        batch.sync["cfo_rad_per_sample"], batch.sync["sfo"] = batch.acquired["cfo_rad_per_sample"], 0
    return batch


def _good_frame(posterior: Posterior, first: Frame) -> tuple[Frame | None, Posterior]:
    """By the tracked channel and each cell's own noise, with retries; and the posterior that those leave."""
    layout = posterior.model.layout
    if (frame := read_frame(layout, posterior.equalised())).fcs_ok:
        return frame, posterior
    if first.fcs_ok or posterior.is_drowned:
        return first if first.fcs_ok else None, posterior
    moves = doppler_per_sample(layout, posterior.tracked) is not None
    posterior = replace(posterior, model=replace(posterior.model, loop_gain=FAST if moves else SLOW))
    if not moves and (frame := read_frame(layout, posterior.equalised(excises=True))).fcs_ok:
        return frame, posterior

    def equalise_again(sent: dict[int, Complex]) -> Equalised:
        nonlocal posterior
        posterior = converge(posterior, sent[0], most_iterations=1)
        return posterior.equalised(excises=not moves)

    return try_again([layout], {0: frame}, equalise_again, MOST_RETRIES).get(0), posterior


def _has_wrong_decisions(posterior: Posterior, sent: Complex) -> bool:
    tracked = posterior.tracked
    errors = np.abs(tracked.channel) ** 2 * (np.abs(tracked.sent - sent) ** 2 + tracked.sent_var)
    return bool(errors.mean(axis=0).max() > NOTICEABLE * posterior.usual_noise)
