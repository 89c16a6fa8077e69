"""How well an estimate equalises a burst: EVM, and the errors that are left in its bits."""

from functools import cache

import numpy as np

from testbed.common.units import decibels
from testbed.estimators.model import Estimate, Observation, equalise_with
from testbed.estimators.score import Score
from testbed.phy.constellations import CONSTELLATIONS
from testbed.phy.frames import demap, read_frame
from testbed.receiver.results.sent import Sent, measure_evms


def score_symbols(observation: Observation, estimate: Estimate, sent: Sent | None) -> Score:
    """A score with all that needs no reference channel."""
    layout, data = observation.layout, equalise_with(observation, estimate)
    evm, weighted_evm, n_doubtful = measure_evms(layout, data, sent, _safe_squared_distance(*layout.constellations))
    score = Score(estimate, symbols=data.values, evm_db=decibels(evm), weighted_evm_db=decibels(weighted_evm))
    if sent is None:  # the bits are unknown, but the check sums still tell
        fcs_ok = read_frame(layout, data).fcs_ok
        score.frame_error = None if fcs_ok is None else not fcs_ok
        return score
    score.raw_ber, n_errors = 0.0, 0
    if n_doubtful:  # otherwise every hard decision is right, and there is nothing to decode
        soft = demap(layout, data)
        score.raw_ber = sent.raw_ber(soft)
        n_errors = sent.bit_errors(layout.waveform.code.decode(soft, layout.n_framed_bits)) if score.raw_ber else 0
    score.ber, score.frame_error = n_errors / (8 * layout.length), n_errors > 0
    return score


@cache
def _safe_squared_distance(*indices: int) -> float:
    """A symbol this near to what was sent is decided rightly: just under half the spacing of the densest points."""
    constellations = [CONSTELLATIONS[index].points for index in indices]
    spacing = min(float(np.abs(points[1:] - points[0]).min()) for points in constellations)
    return 0.99 * (spacing / 2) ** 2
