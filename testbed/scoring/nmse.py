"""The one definition of an estimate's error.

NMSE is the squared error of the response that equalises each symbol, against the channel at that symbol, over the
channel's power. It runs over all used carriers, and over all symbols but the training.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.jit import short_kernel
from testbed.estimators.model import Estimate
from testbed.estimators.score import Course, Reference
from testbed.phy.layout import Layout
from testbed.receiver.tracking.products import products_of
from testbed.scoring.ramps import remove_ramp, row_times, with_ramp

WILD = 1e60  # a squared error that stands for any beyond single precision, so that sums and ranks stay finite


@lru_cache(64)
def scored_rows(layout: Layout) -> Real:
    """(n_rows,) each row's share in the burst's NMSE. Do not write to it."""
    is_scored = ~layout.is_training
    shares: Real = is_scored / np.count_nonzero(is_scored)
    return shares


def per_symbol(estimate: Estimate, channel: Course, layout: Layout) -> tuple[Complex, Real | float]:
    """What the estimate says of each row, in a shape that broadcasts against `channel.values`; and what that omits.

    A gain cannot follow a channel across the carriers, nor a response through a symbol. Such an estimate counts by its
    mean in each row, and its variance about that mean (n_rows,) is all error.
    """
    if estimate.gain is not None:
        values = estimate.gain
    else:
        values = estimate.track.per_row(layout.n_rows) if estimate.track else estimate.response[None]
    omitted: Real | float = 0.0
    if (estimate.gain is not None) != channel.is_gain:
        values, omitted = values.mean(axis=1, keepdims=True), values.var(axis=1)
    if channel.ramp is not None and len(values) > 1:
        # What synchronisation left is out of the channel. An estimate that moves may have followed any part of it.
        if channel.jitter is not None:
            values = values * np.exp(-1j * _followed(estimate, channel.jitter))[:, None]
        times, shape = row_times(layout), (layout.n_rows, len(channel.ramp))
        values = with_ramp(np.broadcast_to(values, shape), -channel.ramp, times)
        size = math.sqrt(row_powers(channel.values).max()) or 1.0
        wanted = np.ascontiguousarray(np.broadcast_to(channel.values / size, shape), np.complex64)
        products, rates = products_of(values, wanted, np.arange(shape[1]), size), np.zeros(shape[1])
        remove_ramp(products, layout.waveform.omegas, times, rates)
        values = with_ramp(values, -rates, times)
    return values, omitted


def _followed(estimate: Estimate, jitter: Real) -> Real:
    """(n_rows,) the jitter that is in the estimate: its mean over the rows that each update was made from."""
    if estimate.gain is not None or (track := estimate.track) is None:
        return jitter
    sums, (starts, stops) = np.r_[0, np.cumsum(jitter)], track.spans.T
    means: Real = replace(track, responses=(sums[stops] - sums[starts]) / (stops - starts)).per_row(len(jitter)).real
    return means


def row_errors(estimate: Estimate, channel: Course, layout: Layout) -> Real:
    """(n_rows,) the mean squared distance in each row; or (1,), if neither moves."""
    values, omitted = per_symbol(estimate, channel, layout)
    return row_distances(values, channel.values) + omitted


def row_distances(first: Complex, second: Complex) -> Real:
    """(n_rows,) the mean of |first - second|² in each row. Either may have one row, or one column, for all."""
    return _distances(*_same_width(first, second))


def row_products(first: Complex, second: Complex) -> Real:
    """(n_rows,) likewise, the mean of Re(first · conj(second))."""
    return _products(*_same_width(first, second))


def row_powers(values: Complex) -> Real:
    """(n_rows,) the mean of |values|² in each row."""
    return row_distances(values, np.zeros((1, values.shape[1]), np.complex64))


def _same_width(first: Complex, second: Complex) -> tuple[Complex, Complex]:
    if first.shape[1] != second.shape[1]:
        first, second = (np.array(each) for each in np.broadcast_arrays(first, second))
    return np.ascontiguousarray(first, np.complex64), np.ascontiguousarray(second, np.complex64)


@short_kernel
def _distances(first: Complex, second: Complex) -> Real:
    distances = np.empty(max(len(first), len(second)))
    for row in range(len(distances)):
        one, other, total = min(row, len(first) - 1), min(row, len(second) - 1), 0.0
        for column in range(first.shape[1]):
            difference = first[np.uint64(one), column] - second[np.uint64(other), column]
            total += np.float64(difference.real) ** 2 + np.float64(difference.imag) ** 2
        distances[row] = total / first.shape[1] if total < WILD else WILD
    return distances


@short_kernel
def _products(first: Complex, second: Complex) -> Real:
    products = np.empty(max(len(first), len(second)))
    for row in range(len(products)):
        one, other, total = min(row, len(first) - 1), min(row, len(second) - 1), 0.0
        for column in range(first.shape[1]):
            a, b = first[np.uint64(one), column], second[np.uint64(other), column]
            total += np.float64(a.real) * b.real + np.float64(a.imag) * b.imag
        products[row] = total / first.shape[1]
    return products


@short_kernel
def over_burst(rows: Real, shares: Real) -> float:
    """The mean over the scored rows of (n_rows,) values, or of one that holds for them all."""
    if len(rows) == 1:
        return float(rows[0])
    total = 0.0
    for row in range(len(rows)):
        total += rows[row] * shares[row]
    return total


def reference_of(course: Course, layout: Layout, error_var: float | None, origin: str, is_true: bool) -> Reference:
    values = course.values
    if len(values) == 1 and not course.is_gain:
        response, power = values[0], float(row_powers(values)[0])
    else:
        response = np.full(layout.waveform.n_used, values.mean()) if course.is_gain else values.mean(axis=0)
        power = float(row_powers(values) @ scored_rows(layout))
    return Reference(course, response, max(power, error_var or 1e-300), error_var, origin, is_true)


def as_received(channel: Course, layout: Layout) -> Complex:
    """The channel's values as the estimators saw them, with what synchronisation left put back."""
    values = channel.values if channel.ramp is None else with_ramp(channel.values, channel.ramp, row_times(layout))
    return values if channel.jitter is None else values * np.exp(1j * channel.jitter)[:, None]


def without_offsets(values: Complex, channel: Course, layout: Layout) -> Complex:
    """Received `values` (n_rows, n_used) without what synchronisation left: the reverse of `as_received`."""
    values = values if channel.jitter is None else values * np.exp(-1j * channel.jitter)[:, None]
    return values if channel.ramp is None else with_ramp(values, -channel.ramp, row_times(layout))


def decibels_each(ratios: Real) -> Real:
    """`decibels` of each. NaN stays NaN."""
    values_db: Real = 10 * np.log10(np.minimum(np.maximum(ratios, 1e-30), 1e30))
    return values_db
