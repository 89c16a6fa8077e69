"""Which estimators are better than which, from their differences on the same bursts."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from testbed.common.arrays import Real
from testbed.scoring.intervals import student

WORST_NMSE = 1.0  # that of no estimate at all. A declined burst counts as this, and no estimate counts as more.
LEAST_BURSTS = 6  # with fewer, even the same winner every time may be chance
CAPS = np.logspace(0, -10, 21)  # every 5 dB from WORST_NMSE down
BATCH_BURSTS = 256  # summed at once, which is far faster than one by one


class Ranking:
    """One estimator is worse than another if the 95% interval of their mean difference lies above zero.

    A few gross failures make that interval so wide that it shows nothing, so failing or declining could earn a tie.
    Therefore the test is also made with the losses capped at each of CAPS, and the gains left whole. A cap can only
    lower the mean, so what it shows holds for the whole differences too.
    """

    def __init__(self) -> None:
        # (worse, better) -> (3, n_caps): the sums of 1, of the capped differences and of their squares
        self._sums: dict[tuple[str, str], Real] = {}
        self._names: tuple[str, ...] = ()
        self._waiting: list[Sequence[float]] = []

    def add(self, names: tuple[str, ...], nmses: Sequence[float]) -> None:
        """The NMSE that each of these estimators had on one burst."""
        if names != self._names or len(self._waiting) == BATCH_BURSTS:
            self._sum_up()
        self._names = names
        self._waiting.append(nmses)

    def ranks(self, names: Sequence[str]) -> dict[str, int]:
        """For each, one more than the number of those that are shown to be better.

        An erratic estimator is hard to show worse than anything, so none ranks ahead of one with a lower mean.
        """
        self._sum_up()
        ranks = {name: 1 + sum(self._is_worse(name, other) for other in names) for name in names}
        return {
            name: max(ranks[each] for each in names if each == name or self._has_higher_mean(name, each))
            for name in names
        }

    def _has_higher_mean(self, name: str, other: str) -> bool:
        sums = self._sums.get((name, other))
        return sums is not None and bool(sums[1, 0] > 0)

    def _sum_up(self) -> None:
        waiting, self._waiting = self._waiting, []
        columns = dict(zip(self._names, np.minimum(waiting, WORST_NMSE).T, strict=False))
        for first, second in combinations(columns, 2):
            for worse, better in ((first, second), (second, first)):
                capped = np.minimum(columns[worse] - columns[better], CAPS[:, None])
                sums = np.array([np.full(len(CAPS), len(waiting)), capped.sum(axis=1), np.vecdot(capped, capped)])
                self._sums[worse, better] = self._sums.get((worse, better), 0.0) + sums

    def _is_worse(self, name: str, other: str) -> bool:
        """Student's paired test, at each cap."""
        sums = self._sums.get((name, other))
        if sums is None or (n := int(sums[0, 0])) < LEAST_BURSTS:
            return False
        means = sums[1] / n
        deviations = np.sqrt(np.maximum(sums[2] / n - means**2, 0))
        return bool(np.any(means > student(n) / math.sqrt(n - 1) * deviations))
