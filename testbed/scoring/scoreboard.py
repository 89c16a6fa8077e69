"""The estimators' standings over a whole run, in memory that does not grow with its length."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from testbed.common.one_line import in_db, one_line
from testbed.common.units import decibels
from testbed.estimators.score import Score
from testbed.phy.constellations import CONSTELLATIONS
from testbed.phy.layout import Layout
from testbed.receiver.results.burst import Burst
from testbed.scoring.intervals import LARGEST_NMSE, unbiased_mean
from testbed.scoring.median import Median
from testbed.scoring.ranking import WORST_NMSE, Ranking

FAILED_DB = -10.0  # an NMSE above this is a failure
MAX_REASONS = 20  # that are counted apart; a plug-in may give a new one for every burst
ALL = "all"  # in place of a modulation


@dataclass(frozen=True)
class Standing:
    """One estimator over many bursts. None is "not measured". docs/scores.md explains each field."""

    attempted: int = 0  # bursts that it was run on
    bursts: int = 0  # of those, with an NMSE
    true_bursts: int = 0  # of those, scored against the true channel
    rank: int | None = None
    nmse_db: float | None = None  # the mean
    low_db: float | None = None  # of its 95% interval
    high_db: float | None = None
    is_bound: bool = False  # `nmse_db` is only an upper bound
    median_nmse_db: float | None = None
    failed_share: float | None = None
    declined_share: float | None = None
    ber: float | None = None
    fer: float | None = None
    weighted_evm_db: float | None = None  # the median
    seconds: float | None = None  # the median
    reason: str | None = None  # the commonest for declining
    warned_share: float | None = None
    warning: str | None = None  # the commonest

    def __repr__(self) -> str:
        return one_line(
            self,
            self.rank is not None and f"rank {self.rank}",
            in_db("NMSE", self.nmse_db, self.is_bound),
            f"{self.bursts} of {self.attempted} bursts scored",
            self.warning and "with a warning",
        )


class Scoreboard:
    def __init__(self) -> None:
        self._tables: defaultdict[str, _Table] = defaultdict(_Table)

    def add(self, burst: Burst) -> None:
        if burst.scores and burst.observation and not burst.is_named_only:
            self._tables[ALL].add(burst)
            self._tables[modulation_of(burst.observation.layout)].add(burst)

    @property
    def modulations(self) -> list[str]:
        """Those of the bursts so far, the sparsest first."""
        order = [_name_of(each.index) for each in sorted(CONSTELLATIONS, key=lambda each: each.bits)]
        return sorted(self._tables.keys() - {ALL}, key=lambda name: [order.index(part) for part in name.split(", ")])

    def standings(self, modulation: str = ALL, among: Sequence[str] | None = None) -> dict[str, Standing]:
        """Best first. With `among`, only those estimators are listed and ranked."""
        return self._tables[modulation].standings(among) if modulation in self._tables else {}


def modulation_of(layout: Layout) -> str:
    return ", ".join(map(_name_of, layout.constellations))


@cache
def _name_of(index: int) -> str:
    return re.sub(r"^(\d+)", r"\1-", CONSTELLATIONS[index].name.upper())


class _Table:
    """All estimators, on the bursts of one modulation or of all."""

    def __init__(self) -> None:
        self._totals: defaultdict[str, _Totals] = defaultdict(_Totals)
        self._ranking = Ranking()

    def add(self, burst: Burst) -> None:
        reference = burst.reference
        for name, score in burst.scores.items():
            self._totals[name].add(score, 8 * burst.length, reference is not None and reference.is_true)
        if reference and len(burst.scores) > 1:
            nmses = [WORST_NMSE if each.unbiased_nmse is None else each.unbiased_nmse for each in burst.scores.values()]
            self._ranking.add(tuple(burst.scores), nmses)

    def standings(self, among: Sequence[str] | None) -> dict[str, Standing]:
        names = [name for name in (self._totals if among is None else among) if name in self._totals]
        ranks = self._ranking.ranks([name for name in names if self._totals[name].n_scored])
        standings = {name: self._totals[name].standing(ranks.get(name)) for name in names}
        order = {name: (each.rank or math.inf, each.nmse_db or 0.0) for name, each in standings.items()}
        return {name: standings[name] for name in sorted(names, key=order.__getitem__)}


class _Totals:
    """The running sums of one estimator."""

    def __init__(self) -> None:
        self.n_attempted = self.n_scored = self.n_true = self.n_failed = 0
        self.n_frames = self.frame_errors = self.n_bits = self.bit_errors = 0
        self.total = self.squares = self.noise_var = self.bounded = 0.0  # the sums that `unbiased_mean` takes
        self.nmse_db, self.evm_db, self.seconds_db = Median(0.01), Median(0.01), Median(0.01)
        self.declined, self.warned = _Reasons(), _Reasons()

    def add(self, score: Score, n_bits: int, is_true: bool) -> None:
        self.n_attempted += 1
        if score.frame_error is not None:
            self.n_frames += 1
            self.frame_errors += score.frame_error
        if score.estimate is None:
            self.declined.add(score.reason or "no reason given")
            return
        if score.warning:
            self.warned.add(score.warning)
        self.evm_db.add(score.weighted_evm_db)
        self.seconds_db.add(None if score.seconds is None else decibels(score.seconds))
        if score.ber is not None:
            self.n_bits += n_bits
            self.bit_errors += round(score.ber * n_bits)
        if score.unbiased_nmse is not None and score.nmse_db is not None:
            nmse = min(score.unbiased_nmse, LARGEST_NMSE)
            self.n_scored += 1
            self.n_true += is_true
            self.n_failed += score.nmse_db > FAILED_DB
            self.total, self.squares = self.total + nmse, self.squares + nmse * nmse
            self.noise_var += score.deviation**2
            self.bounded += nmse * score.is_bound
            self.nmse_db.add(score.nmse_db)

    def standing(self, rank: int | None) -> Standing:
        mean = unbiased_mean(self.total, self.squares, self.noise_var, self.n_scored, self.bounded)
        value, low, high = (None if not math.isfinite(each) else each for each in mean.in_db()[:3])
        seconds_db = self.seconds_db.value
        return Standing(
            attempted=self.n_attempted,
            bursts=self.n_scored,
            true_bursts=self.n_true,
            rank=rank,
            nmse_db=value,
            low_db=low,
            high_db=high,
            is_bound=mean.is_bound,
            median_nmse_db=self.nmse_db.value,
            failed_share=_share(self.n_failed, self.n_scored),
            declined_share=_share(self.declined.counts.total(), self.n_attempted),
            ber=_share(self.bit_errors, self.n_bits),
            fer=_share(self.frame_errors, self.n_frames),
            weighted_evm_db=self.evm_db.value,
            seconds=None if seconds_db is None else 10 ** (seconds_db / 10),
            reason=self.declined.commonest,
            warned_share=_share(self.warned.counts.total(), self.n_attempted),
            warning=self.warned.commonest,
        )


class _Reasons:
    """A reason may hold a figure of its burst. Those that differ only in their figures count as one."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, reason: str) -> None:
        kind = re.sub(r"-?\d[\d.,]*", "", reason)
        if kind not in self.counts and len(self.counts) >= MAX_REASONS:
            kind = reason = "various reasons"
        self.counts[kind] += 1
        self._examples.setdefault(kind, reason)

    @property
    def commonest(self) -> str | None:
        return self._examples[self.counts.most_common(1)[0][0]] if self.counts else None


def _share(count: int, among: int) -> float | None:
    return count / among if among else None
