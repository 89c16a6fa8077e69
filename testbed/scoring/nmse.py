"""The one definition of an estimate's error.

    NMSE = Σ |Ĥ[i, k] - H[i, k]|² / Σ |H[i, k]|²

Ĥ[i, k] is the estimate that equalises symbol i. The sums run over all used subcarriers k, and over all symbols but the
training. `align` gives Ĥ, `row_errors` the numerator's mean in each row, and `Reference.power` the denominator's mean.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.estimators.model import Estimate
from testbed.estimators.score import ChannelGrid, SyncErrors
from testbed.phy.layout import Layout
from testbed.receiver.tracking.products import products_of
from testbed.scoring.rows import row_distances, row_powers
from testbed.scoring.sync_errors import NO_COMMON_PHASE, remove_offsets, row_times, without_sync_errors


class Aligned(NamedTuple):
    """An estimate in the form of the channel that it is compared with."""

    values: Complex  # (n_rows, n_columns) Ĥ; one row if it is static
    omitted_var: Real | None  # (n_rows,) what that form cannot hold of it, which is all error


def align(estimate: Estimate, channel: ChannelGrid, layout: Layout) -> Aligned:
    """Ĥ for each row and column of the channel, and like the channel without the errors of synchronisation."""
    if estimate.gain is not None:
        values = estimate.gain
    else:
        values = estimate.track.per_row(layout.n_rows) if estimate.track else estimate.response[None]
    omitted_var = None
    if (estimate.gain is not None) != channel.is_gain:
        # A gain per sample and a response per subcarrier have only each row's mean in common.
        omitted_var = values.var(axis=1)
        values = values.mean(axis=1, keepdims=True).repeat(channel.values.shape[1], axis=1)
    if channel.sync_errors and len(values) > 1:
        # A time-varying estimate has followed θ, which H does not hold.
        values = without_sync_errors(values, _as_followed(channel.sync_errors, estimate), layout)
        # It may have followed only a part of the CFO and SFO, so up to all of them is put back. Other drift is error.
        drift, removed = offsets_between(values, channel.values, layout), channel.sync_errors
        cfo, sfo = _up_to(drift.cfo_rad_per_sample, -removed.cfo_rad_per_sample), _up_to(drift.sfo, -removed.sfo)
        values = without_sync_errors(values, SyncErrors(cfo, sfo, NO_COMMON_PHASE), layout)
    return Aligned(values, omitted_var)


def row_errors(estimate: Aligned, channel: ChannelGrid) -> Real:
    """(n_rows,) the mean of |Ĥ - H|² in each row; or (1,), if both are static."""
    distances = row_distances(estimate.values, channel.values)
    return distances if estimate.omitted_var is None else distances + estimate.omitted_var


def _as_followed(errors: SyncErrors, estimate: Estimate) -> SyncErrors:
    """An update of a track holds the mean common phase error of the rows that it was made from."""
    phases, track = errors.common_phase_rad, estimate.track
    if not len(phases) or track is None or estimate.gain is not None:
        return errors
    sums, (starts, stops) = np.r_[0, np.cumsum(phases)], track.spans.T
    means = (sums[stops] - sums[starts]) / (stops - starts)
    return errors._replace(common_phase_rad=replace(track, responses=means).per_row(len(phases)).real)


def _up_to(value: float, limit: float) -> float:
    """The nearest to `value` between 0 and `limit`, which may have either sign."""
    return min(max(value, min(limit, 0.0)), max(limit, 0.0))


def offsets_between(values: Complex, channel: Complex, layout: Layout) -> SyncErrors:
    """The CFO and SFO by which `values` (n_rows, n_used) rotate against `channel` (n_rows or 1, n_used)."""
    unit = math.sqrt(row_powers(channel).max()) or 1.0  # keeps the products within single precision
    expected = np.ascontiguousarray(np.broadcast_to(channel / unit, values.shape), np.complex64)
    products = products_of(values, expected, np.arange(values.shape[1]), unit)
    _, cfo, sfo = remove_offsets(products, layout.waveform.omegas, row_times(layout))
    return SyncErrors(cfo, sfo, NO_COMMON_PHASE)
