"""The recent past, in a fixed number of slots: a tenth of a second each when live, a burst each in a replay."""

import numpy as np

from testbed.common.arrays import Ints, Real
from testbed.dashboard.curves import leading_response, magnitude_db
from testbed.link.remote.messages import BurstView

N_SLOTS = 200
SLOT_S = 0.1


class History:
    def __init__(self, carriers: Ints, live: bool) -> None:
        self.live, self._carriers = live, carriers
        self.first = 0  # the number of slot 0
        self.channel_db = np.full((N_SLOTS, len(carriers)), np.nan, np.float32)
        self.has_tracked = False  # an estimate has moved within a burst
        # (quantity, estimator) -> (N_SLOTS, 2): the sum of its power ratios, and their count
        self._sums: dict[tuple[str, str], Real] = {}

    def add(self, burst: BurstView) -> None:
        number = int(burst.position / SLOT_S if self.live else burst.position)
        self._move_to(number - N_SLOTS + 1 if self.live else number // N_SLOTS * N_SLOTS)
        slot = number - self.first
        if not self.live:  # a burst that is seen again counts once
            for sums in self._sums.values():
                sums[slot] = 0
        if (response := leading_response(burst)) is not None:
            columns = slice(None) if burst.carriers is None else np.searchsorted(self._carriers, burst.carriers)
            self.channel_db[slot] = np.nan
            self.channel_db[slot, columns] = magnitude_db(response)
        values_db = {("floor", ""): None if burst.is_true else burst.floor_db}
        for text, result in burst.results.items():
            values_db["nmse", text] = result.nmse_db
            self.has_tracked |= result.trace is not None
        for key, value_db in values_db.items():
            if value_db is not None:
                ratio = 10 ** (min(max(value_db, -300), 300) / 10)
                self._sums.setdefault(key, np.zeros((N_SLOTS, 2)))[slot] += ratio, 1

    def keep(self, estimators: tuple[str, ...]) -> None:
        n_before = len(self._sums)
        self._sums = {key: sums for key, sums in self._sums.items() if key[1] in ("", *estimators)}
        self.has_tracked &= len(self._sums) == n_before

    def keep_chosen(self, chosen: Ints) -> None:
        """Of the bursts with these numbers. A live slot may hold several, so none is kept."""
        on_page = chosen[slice(*chosen.searchsorted([self.first, self.first + N_SLOTS]))]
        others = np.ones(N_SLOTS, bool)
        others[on_page - self.first] = self.live
        self.channel_db[others] = np.nan
        for sums in self._sums.values():
            sums[others] = 0

    def last_filled(self, otherwise: int) -> int:
        """The number of the last slot that holds a channel."""
        filled = np.flatnonzero(np.isfinite(self.channel_db).any(axis=1))
        return self.first + int(filled[-1]) if len(filled) else otherwise

    def axis(self) -> Real:
        """(N_SLOTS,) seconds before the newest burst, or burst numbers from 1."""
        slots = np.arange(N_SLOTS, dtype=float)
        return (slots - (N_SLOTS - 1)) * SLOT_S if self.live else self.first + 1 + slots

    def series_db(self, quantity: str, estimator: str = "") -> tuple[Real, Real]:
        """Places on the axis, and the mean of "nmse" or "floor" there, for the slots that hold any."""
        total, count = self._sums.get((quantity, estimator), np.zeros((N_SLOTS, 2))).T
        filled = count > 0
        return self.axis()[filled], 10 * np.log10(total[filled] / count[filled])

    def _move_to(self, first: int) -> None:
        shift, self.first = first - self.first, first
        if shift:
            kept = N_SLOTS - shift if 0 < shift < N_SLOTS else 0
            for array, blank in ((self.channel_db, np.nan), *((sums, 0) for sums in self._sums.values())):
                array[:kept] = array[N_SLOTS - kept :]
                array[kept:] = blank
