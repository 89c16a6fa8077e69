"""A second try at frames that failed in white noise. It runs the same stages, with the decoded bits as training."""

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.least_squares import fit_cells
from testbed.estimators.model import Estimate, Observation
from testbed.estimators.wiener import smooth
from testbed.phy.frames import Frame, read_frames
from testbed.phy.modulation import fill_grid
from testbed.receiver.batch import Batch
from testbed.receiver.demodulation import demodulate, observations
from testbed.receiver.equalisation import equalise
from testbed.receiver.tracking.known_cells import track_known

SECOND_TRIES = 2


def try_again(batch: Batch, failed: dict[int, Frame]) -> dict[int, Frame]:
    """Most of a failed frame is right, so let it serve as training for phase, clock and channel, and decode again.

    Takes and returns frames by their number in the batch; returns only those that are now good.
    """
    good: dict[int, Frame] = {}
    numbers = {number: number for number in failed}  # where each is in the latest batch
    for _ in range(SECOND_TRIES):
        if not failed:
            break
        batch = batch.part([numbers[number] for number in failed])
        numbers = {number: place for place, number in enumerate(failed)}
        sent = np.concatenate([fill_grid(batch.layouts[numbers[n]], frame.points) for n, frame in failed.items()])
        demodulate(batch, batch.all)
        track_known(batch, batch.all, sent, batch.longest.n_rows)
        seen = observations(batch)
        estimates = [_from_known(observation, sent[rows]) for observation, rows in zip(seen, batch.rows, strict=True)]
        frames = dict(zip(failed, read_frames(batch.layouts, equalise(batch, seen, estimates)[0]), strict=True))
        good |= {number: frame for number, frame in frames.items() if frame.fcs_ok}
        failed = {n: frame for n, frame in frames.items() if not frame.fcs_ok and frame.psdu != failed[n].psdu}
    return good


def _from_known(observation: Observation, sent: Complex) -> Estimate:
    return Estimate(smooth(observation.waveform, *fit_cells(observation, sent))[0])
