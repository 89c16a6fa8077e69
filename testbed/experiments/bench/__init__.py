"""The measurements of `testbed bench`. docs/performance.md gives their method."""

from typing import NamedTuple

RATES_MBPS = (6, 24, 54)


class Measurement(NamedTuple):
    what: str
    measured: str
    baseline: str = ""
