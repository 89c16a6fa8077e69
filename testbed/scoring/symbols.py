"""How well an estimate equalises a burst: EVM, and the errors that are left in its bits."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.units import decibels
from testbed.estimators.model import Estimate, Observation, equalise_with
from testbed.phy.constellations import CONSTELLATIONS
from testbed.phy.equaliser import demap
from testbed.phy.frames import read_frame
from testbed.phy.layout import Layout
from testbed.receiver.results.sent import Sent, measure_evms

_SPACINGS = [float(np.abs(each.points[1:] - each.points[0]).min()) for each in CONSTELLATIONS]


class SymbolErrors(NamedTuple):
    """The fields of Score that have these names."""

    symbols: Complex
    evm_db: float
    weighted_evm_db: float | None
    ber: float | None
    raw_ber: float | None
    frame_error: bool | None


def symbol_errors(observation: Observation, estimate: Estimate, sent: Sent | None) -> SymbolErrors:
    layout, data = observation.layout, equalise_with(observation, estimate)
    evm, weighted_evm, n_strays = measure_evms(layout, data, sent, _safe_squared_distance(layout))
    evms_db = decibels(evm), decibels(weighted_evm)
    if sent is None:  # the bits are unknown, but the check sums still tell
        fcs_ok = read_frame(layout, data).fcs_ok
        return SymbolErrors(data.values, *evms_db, None, None, None if fcs_ok is None else not fcs_ok)
    if not n_strays:  # every hard decision is right, so there is nothing to decode
        return SymbolErrors(data.values, *evms_db, 0.0, 0.0, False)
    soft = demap(layout, data)
    raw_ber = sent.raw_ber(soft)
    errors = sent.bit_errors(layout.waveform.code.decode(soft, layout.n_framed_bits)) if raw_ber else 0
    return SymbolErrors(data.values, *evms_db, errors / (8 * layout.length), raw_ber, errors > 0)


@lru_cache(64)
def _safe_squared_distance(layout: Layout) -> float:
    """Within it, no point of the burst's data is taken for another."""
    return 0.99 * (min(_SPACINGS[index] for index in layout.constellations) / 2) ** 2
