"""The way of a burst that `inspection` has found rough: fit the model, make the observation, decode, and report.

The tries here differ from those of `retry`: the decoded bits train the model of the impairments, and the channel moves.
"""

import math
from dataclasses import dataclass

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.model import Declined, Observation
from testbed.phy.frames import Frame, read_frame
from testbed.phy.modulation import fill_grid
from testbed.receiver.batch import Batch
from testbed.receiver.impairments.doppler import doppler_per_sample
from testbed.receiver.impairments.model import MOST_ITERATIONS, ImpairmentModel, Start
from testbed.receiver.impairments.observing import Tracker, observe
from testbed.receiver.impairments.report import measure
from testbed.receiver.results.findings import Findings

MOST_TRIES = 6
PROGRESS = 0.003  # nepers by which a try must lessen the noise
FAST, SLOW = 1.2, 0.4  # the loop gain for a failed frame whose channel moves, and for one whose channel does not


@dataclass(frozen=True, eq=False)
class Mitigated:
    observation: Observation
    batch: Batch  # of this burst alone, synchronised as the observation is
    frame: Frame | None  # only if it is good
    snr: float
    findings: Findings


@np.errstate(all="ignore")  # a false header may announce silence, or samples out of all range
def mitigate(batch: Batch, frame: Frame, start: Start, track: Tracker, may_retry: bool) -> Mitigated | None:
    """`batch` holds the one burst, and `frame` is its first try. None if there is no channel to start from."""
    batch.common_phase_rad[:] = 0
    if batch.waveform.training.symbols:  # what made it rough may have misled the tracking
        batch.sync["cfo_rad_per_sample"], batch.sync["sfo"] = batch.acquired["cfo_rad_per_sample"], 0
    model = ImpairmentModel(batch, start)
    try:
        model.converge()
        observation, synchronised = observe(model, track)
        # From here on decoded data are used, and estimators see nothing of it.
        if frame.fcs_ok is not None and may_retry:
            again = _decode(model, 1 if frame.fcs_ok or model.is_hopeless else MOST_TRIES)
            frame = again if again.fcs_ok else frame
        if frame.fcs_ok and model.differs_from(sent := fill_grid(model.layout, frame.points)):
            _take_as_known(model, sent, MOST_ITERATIONS)
        snr, findings = measure(model, bool(frame.fcs_ok))
    except (Declined, np.linalg.LinAlgError):
        return None
    if not math.isfinite(snr + observation.noise_var + abs(observation.grid.sum())):
        return None
    return Mitigated(observation, synchronised, frame if frame.fcs_ok else None, snr, findings)


def _decode(model: ImpairmentModel, most_tries: int) -> Frame:
    """Most of a failed frame is right, so it serves as training for the next try, while that explains more."""
    frame, least_misfit = _read(model, most_tries > 1), math.inf
    if frame.fcs_ok or most_tries == 1:
        return frame
    if doppler_per_sample(model.layout, model.tracked):
        model.loop_gain = FAST
        model.e_step(None)
        frame = _read(model, False)
    else:
        model.loop_gain = SLOW
    for iteration in range(most_tries - 1):
        if frame.fcs_ok:
            break
        _take_as_known(model, fill_grid(model.layout, frame.points), 1)
        frame, misfit = _read(model, model.loop_gain == SLOW and iteration % 2 == 0), float(np.log(model.noise).mean())
        if not misfit < least_misfit - PROGRESS:
            break
        least_misfit = misfit
    return frame


def _read(model: ImpairmentModel, may_excise: bool) -> Frame:
    frame = read_frame(model.layout, model.equalised())
    if not frame.fcs_ok and may_excise and (better := model.excised()):
        return read_frame(model.layout, model.equalised(better))
    return frame


def _take_as_known(model: ImpairmentModel, sent: Complex, most_iterations: int) -> None:
    model.e_step(sent)
    for _ in range(most_iterations):
        if model.m_step():
            break
        model.e_step(sent)
