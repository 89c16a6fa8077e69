"""Estimates with 95% confidence intervals. The independent unit is the burst, never the bit.

SciPy is imported where it is needed, since `rx` would otherwise wait for it at every start.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Real
from testbed.common.units import decibels

TAIL = 0.025  # the chance to lie beyond each end of an interval
NORMAL_LIMIT = 1.96  # standard deviations beyond which that tail lies
MOST_BOUNDED = 0.05  # share of a mean that may come from upper bounds, which then raise it by 0.2 dB at most
LARGEST_NMSE = 1e100  # that enters a sum, so that its square stays finite


class Interval(NamedTuple):
    value: float
    low: float  # NaN where there are too few bursts to say; minus infinity where the value is an upper bound
    high: float
    bursts: int

    @property
    def is_bound(self) -> bool:
        return self.low == -math.inf

    def in_db(self) -> "Interval":
        value, low, high = (math.nan if math.isnan(ratio) else decibels(ratio) for ratio in self[:3])
        return Interval(value, self.low if self.is_bound else low, high, self.bursts)


NOT_MEASURED = Interval(math.nan, math.nan, math.nan, 0)


def share(events: Real) -> Interval:
    """Of (n,) zeros and ones, with the exact interval of Clopper and Pearson. NaN is "not measured" throughout."""
    from scipy.special import betaincinv

    n, hits = int(np.count_nonzero(~np.isnan(events))), float(np.nansum(events))
    if not n:
        return NOT_MEASURED
    low = float(betaincinv(hits, n - hits + 1, TAIL)) if hits else 0.0
    high = float(betaincinv(hits + 1, n - hits, 1 - TAIL)) if hits < n else 1.0
    return Interval(hits / n, low, high, n)


def mean(values: Real) -> Interval:
    """Of (n,) values that cannot be negative."""
    values = values[~np.isnan(values)]
    return mean_from_sums(float(values.sum()), float(np.sum(values**2)), len(values))


def mean_from_sums(total: float, squares: float, n: int) -> Interval:
    """Student's interval on the logarithm, mean · exp(±t · standard error / mean).

    Errors in fading are skewed, and a limit below zero is of no use.
    """
    if n < 2 or not total:
        return Interval(total / n, math.nan, math.nan, n) if n else NOT_MEASURED
    relative_error = math.sqrt(max(n * squares / total**2 - 1, 0) / (n - 1))
    factor = math.exp(student(n) * relative_error)
    return Interval(total / n, total / n / factor, total / n * factor, n)


def unbiased_mean(total: float, squares: float, noise_var: float, n: int, bounded: float = 0.0) -> Interval:
    """From the sums of unbiased scores, of their squares and of the variances that noise alone gives them.

    A mean that does not stand above that noise was not measured. Its upper limit is then given in its place, as it is
    if scores that are bounds themselves, whose sum is `bounded`, make up much of it.
    """
    if not n:
        return NOT_MEASURED
    noise_margin = NORMAL_LIMIT * math.sqrt(noise_var)
    if total > noise_margin or not noise_var:
        # A few bursts may agree by chance, so their scatter counts as no less than the noise predicts.
        found = mean_from_sums(total, max(squares, total**2 / n + noise_var * (n - 1) / n), n)
        high = found.value if n == 1 else found.high
        return Interval(high, -math.inf, high, n) if bounded > MOST_BOUNDED * total else found
    margin = student(n) * math.sqrt(max(squares - total**2 / n, 0) * n / (n - 1)) if n > 1 else 0.0
    high = (max(total, 0) + max(margin, noise_margin)) / n
    return Interval(high, -math.inf, high, n)


def student(n: int) -> float:
    """How many standard errors the interval of a mean of `n` values reaches to either side."""
    from scipy.special import stdtrit

    return float(stdtrit(n - 1, 1 - TAIL))


def error_rate(errors: Real, bits: Real) -> Interval:
    """Of (n,) bursts with `errors` among `bits`. With no error at all, the limit is that of the frame error rate."""
    counted = ~np.isnan(errors)
    errors, bits, n = errors[counted], bits[counted], int(counted.sum())
    if not errors.any():
        return share(errors)
    rate = float(errors.sum() / bits.sum())
    # Linearised, so that bursts of unequal length count by their bits.
    found = mean_from_sums(rate * n, float(np.sum((rate + (errors - rate * bits) / bits.mean()) ** 2)), n)
    return found._replace(high=min(found.high, 1.0))


def median(values: Real) -> Interval:
    """Of (n,) values, between the order statistics that the binomial distribution gives."""
    from scipy.special import bdtrik

    ranked = np.sort(values[~np.isnan(values)])
    if (n := len(ranked)) < 6:
        return Interval(float(np.median(ranked)), math.nan, math.nan, n) if n else NOT_MEASURED
    rank = int(bdtrik(TAIL, n, 0.5))
    return Interval(float(np.median(ranked)), float(ranked[rank]), float(ranked[-1 - rank]), n)
