"""Statistics of a reception, in memory that does not grow with its length."""

from collections import Counter, deque
from typing import Any

import numpy as np

from testbed.common.arrays import Complex
from testbed.export.output import Output
from testbed.iq.stream import Block
from testbed.phy.formats import STANDARDS
from testbed.receiver.results.burst import Burst
from testbed.receiver.results.findings import NOTHING, Findings
from testbed.scoring.median import Median

RECENT_BURSTS = 5
MAX_SENDERS = 1000
FINDING_STEPS = {
    name: {"s": 1e-6, "hz": 1}.get(name.rsplit("_")[-1], 0.01) for name in Findings._fields if "interferer" not in name
}
STRETCH_SAMPLES = 256  # shorter than any burst


class Level:
    """Whether there is any energy in a stream: its mean power, and that of its loudest stretch, both without DC."""

    def __init__(self) -> None:
        self.loudest = self._total = 0.0
        self._n_stretches = 0

    def add(self, samples: Complex) -> None:
        whole = len(samples) // STRETCH_SAMPLES * STRETCH_SAMPLES
        if whole:
            powers = np.var(samples[:whole].reshape(-1, STRETCH_SAMPLES), axis=1)
            self.loudest = max(self.loudest, float(powers.max()))
            self._total += float(powers.sum())
            self._n_stretches += len(powers)

    @property
    def mean(self) -> float | None:
        return self._total / self._n_stretches if self._n_stretches else None


class Tally(Output):
    def __init__(self, with_level: bool = False) -> None:
        self.level = Level()  # of what came before the first burst
        self._with_level = with_level
        self.snr_db, self.evm_db = Median(0.1), Median(0.1)
        self.cfo_hz, self.clock_ppm, self.clock_std_ppm = Median(100), Median(0.1), Median(1)
        self.recent: deque[Burst] = deque(maxlen=RECENT_BURSTS)
        self.senders: Counter[str] = Counter()  # frames of each, for the first so many
        self.named_only: Counter[str] = Counter()  # by standard
        self.n_for_wifi_n = 0  # of those, the 802.11n frames that it would decode
        self.found: Counter[str] = Counter()  # the bursts with each kind of finding
        self._last_interferers: dict[str, str] = {}  # in words; one that hops has no median
        self._findings = {name: Median(step) for name, step in FINDING_STEPS.items()}
        self.n_known = 0  # bursts whose sent data is known
        self.undecoded: str | None = None  # why the decoding estimator last declined

    def block(self, block: Block) -> None:
        if self._with_level and not self.recent:
            self.level.add(block.samples)

    def burst(self, burst: Burst) -> None:
        self.recent.append(burst)
        self.snr_db.add(burst.snr_db)
        self.evm_db.add(burst.weighted_evm_db)
        self.cfo_hz.add(burst.cfo_hz)
        self.clock_ppm.add(burst.clock_ppm)
        self.clock_std_ppm.add(burst.clock_std_ppm)
        self.n_known += burst.sent is not None
        self.undecoded = burst.reason or self.undecoded
        if burst.findings != NOTHING:
            self._add_findings(burst.findings)
        if burst.sender and (len(self.senders) < MAX_SENDERS or burst.sender in self.senders):
            self.senders[burst.sender] += 1
        if burst.format and burst.is_named_only:
            self.named_only[STANDARDS[burst.kind]] += 1
            self.n_for_wifi_n += burst.format.is_decodable

    def findings(self) -> dict[str, str]:
        """Each kind in words: the last interferer, and the medians of the rest."""
        medians: dict[str, Any] = {name: median.value for name, median in self._findings.items()}
        return self._last_interferers | Findings(**medians).in_words()

    def _add_findings(self, findings: Findings) -> None:
        words = findings.in_words()
        self.found.update(words.keys())
        if findings.interferer:
            self._last_interferers[findings.interferer] = words[findings.interferer]
        for name, median in self._findings.items():
            median.add(getattr(findings, name))
