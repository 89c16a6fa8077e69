"""Another try at frames whose check sum has failed: code-aided synchronisation and channel estimation.

Most of a failed frame is right, so its decoded bits serve as training, and the same stages run again (Herzet et al.,
Proc. IEEE 95(6), 2007).
"""

from collections.abc import Callable, Sequence

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.least_squares import fit_cells
from testbed.estimators.model import Estimate
from testbed.estimators.wiener import smooth
from testbed.phy.equaliser import Equalised
from testbed.phy.frames import Frame, read_frames
from testbed.phy.layout import Layout
from testbed.phy.modulation import fill_grid
from testbed.receiver.batch import Batch
from testbed.receiver.demodulation import demodulate, observations
from testbed.receiver.equalisation import equalise
from testbed.receiver.tracking.known_cells import track_known

# From the grids that some bursts are taken to have sent, by their numbers, to the data cells of those bursts.
EqualiseAgain = Callable[[dict[int, Complex]], Equalised]


def try_again(
    layouts: Sequence[Layout], failed: dict[int, Frame], equalise_again: EqualiseAgain, most_tries: int
) -> dict[int, Frame]:
    """Those of the `failed` frames that turn out good. A frame is given up once a try changes nothing."""
    good: dict[int, Frame] = {}
    for _ in range(most_tries):
        if not failed:
            break
        data = equalise_again({number: fill_grid(layouts[number], frame.points) for number, frame in failed.items()})
        frames = dict(zip(failed, read_frames([layouts[number] for number in failed], data), strict=True))
        good |= {number: frame for number, frame in frames.items() if frame.fcs_ok}
        failed = {n: frame for n, frame in frames.items() if not frame.fcs_ok and frame.psdu != failed[n].psdu}
    return good


def equalise_in_white_noise(batch: Batch, sent: dict[int, Complex]) -> Equalised:
    """The `EqualiseAgain` for a static channel and no impairment. `impairments` has the one for other bursts."""
    part = batch.part([*sent])
    demodulate(part, part.all)
    track_known(part, part.all, np.concatenate([*sent.values()]), part.longest.n_rows)
    seen = observations(part)
    estimates = [Estimate(smooth(part.waveform, *fit)[0]) for fit in map(fit_cells, seen, sent.values())]
    return equalise(part, seen, estimates)
