"""Counting how far the bursts of a stream come, and which bursts of the test pattern never came."""

from testbed.common.units import decibels
from testbed.phy.constellations import CONSTELLATIONS
from testbed.receiver.results.burst import Burst, Counts


class BurstCounter:
    def __init__(self) -> None:
        self.counts = Counts()
        self.restart()

    def restart(self) -> None:
        """Bursts on either side of a gap say nothing about those between."""
        self.last_number: int | None = None
        self._last_numbered_end = 0
        self._n_unnumbered = 0  # since then: read, but too damaged to show a number

    def count_unread(self, is_cut: bool) -> None:
        """A preamble whose burst is cut off, or whose header is bad."""
        self.counts.detected += 1
        self.counts.cut += is_cut

    def count_other(self) -> None:
        """A burst that is not known to be the chosen station's."""
        self.counts.detected += 1
        self.counts.others += 1

    def count(self, burst: Burst) -> None:
        counts = self.counts
        counts.detected += 1
        counts.header_ok += 1
        counts.named_only += burst.is_named_only
        counts.fcs_ok += burst.fcs_ok is True
        counts.fcs_failed += burst.fcs_ok is False
        counts.clean_failures += burst.fcs_ok is False and _is_clean(burst)
        if burst.bit_errors is not None:
            counts.bits += 8 * burst.length
            counts.bit_errors += burst.bit_errors
        if burst.number is not None:
            self._count_missed(burst, burst.number)
        elif not (burst.fcs_ok or burst.is_named_only):
            self._n_unnumbered += 1

    def _count_missed(self, burst: Burst, number: int) -> None:
        """The test bursts that were sent since the last numbered one, and never came."""
        if self.last_number is not None and (n_between := number - self.last_number - 1):
            # No more can be missing than fit into the time between, even if the transmitter started afresh.
            room = round((burst.start - self._last_numbered_end) / burst.n_samples)
            self.counts.missed += max(min(n_between, room) - self._n_unnumbered, 0)
        self.last_number, self._n_unnumbered = number, 0
        self._last_numbered_end = burst.start + burst.n_samples


def _is_clean(burst: Burst) -> bool:
    """Whether its bits are the sent ones or, if those are not known, its data lie close to their points."""
    if burst.sent or burst.observation is None or burst.evm_db is None:
        return burst.bit_errors == 0
    return burst.evm_db < decibels(CONSTELLATIONS[burst.observation.layout.data.alphabet.max()].clear_evm)
