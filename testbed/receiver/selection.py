"""Select: which candidates begin a burst. The others are data that look like a preamble, or a part of another one.

Two rules drop a candidate. It is *outmatched* if a later preamble overlaps its own and matches better. It is *hidden*
if it was detected within the burst before, unless that burst failed: its header may be false, or the two may overlap.
"""

from collections import deque
from collections.abc import Iterator
from itertools import takewhile

from testbed.phy.waveform import Waveform
from testbed.receiver.batch import samples_needed
from testbed.receiver.candidate import Candidate
from testbed.receiver.search import Search

SURE_MATCH = 0.7  # no other signal matches so well; one symbol early, a longer short field and its training reach 0.64
UNHIDDEN_SYMBOLS = 2  # at the end of a good burst: the coarse start of one that follows with no gap may lie there
FASTEST_CLOCK = 100e-6  # a sender whose clock is faster by this share ends a burst so much sooner


class Selection:
    """It goes through one capture in order: take the `next_burst`, decode it, and `settle` it."""

    def __init__(self, waveform: Waveform, search: Search) -> None:
        self._waveform, self._search = waveform, search
        self._waiting: deque[Candidate] = deque()
        self._hidden_until = search.position  # a coarse start
        self._has_ended = False
        # Up to so many samples after a burst's start, a coarse start surely lies within its preamble.
        self._within_preamble = waveform.preamble_samples - search.finder.resolution
        self.samples_needed = 0  # the index up to which samples must arrive before it can go on

    @property
    def first_needed(self) -> int:
        """The earliest coarse start that is yet to be settled."""
        return self._waiting[0].acquisition.coarse_start if self._waiting else self._search.position

    def add(self, candidates: list[Candidate]) -> None:
        self._waiting += candidates

    def end_at(self, n_samples: int) -> None:
        """The capture has this length, and all its candidates have been added."""
        self._has_ended = True
        for candidate in self._waiting:
            candidate.is_cut = self._soonest_end(candidate) > n_samples

    def next_burst(self) -> Candidate | None:
        """None until more samples come."""
        self.samples_needed = 0
        while self._waiting:
            candidate = self._waiting[0]
            if candidate.acquisition.coarse_start >= self._hidden_until:
                if not self._has_arrived(candidate):
                    self.samples_needed = samples_needed(candidate.acquisition, candidate.layout)
                    return None
                if not self._is_outmatched(candidate, 0):
                    return candidate
            self._waiting.popleft()
        return None

    def settle(self, is_good: bool) -> None:
        """Move past the candidate that `next_burst` gave."""
        self._hidden_until = self._hides_until(self._waiting.popleft(), is_good)

    def expected(self) -> Iterator[Candidate]:
        """What `next_burst` will give from now on if no decoding fails, so that they can be decoded together."""
        hidden_until = self._hidden_until
        for index, candidate in enumerate(self._waiting):
            if candidate.acquisition.coarse_start >= hidden_until:
                if not self._has_arrived(candidate):
                    return
                if not self._is_outmatched(candidate, index):
                    yield candidate
                    hidden_until = self._hides_until(candidate, is_good=candidate.is_header_ok and not candidate.is_cut)

    def _has_arrived(self, candidate: Candidate) -> bool:
        """Whether all its samples are there, and all the candidates that might outmatch it."""
        acquisition, search = candidate.acquisition, self._search
        has_samples = search.buffer.end >= samples_needed(acquisition, candidate.layout)
        return self._has_ended or (has_samples and search.position > acquisition.start + self._within_preamble)

    def _is_outmatched(self, candidate: Candidate, index: int) -> bool:
        """`index` is its own among those that wait."""
        if (match := candidate.acquisition.match) > SURE_MATCH:
            return False
        end = candidate.acquisition.start + self._within_preamble
        later = (self._waiting[each].acquisition for each in range(index + 1, len(self._waiting)))
        return any(other.match > match for other in takewhile(lambda other: other.coarse_start <= end, later))

    def _hides_until(self, candidate: Candidate, is_good: bool) -> int:
        """The first coarse start that it does not hide. Even a failed burst hides what lies within its preamble."""
        n_hidden = candidate.preamble_samples or self._within_preamble
        if is_good and candidate.has_known_end:
            n_hidden = max(n_hidden, candidate.layout.n_samples - UNHIDDEN_SYMBOLS * self._waveform.symbol_samples)
        return candidate.acquisition.start + n_hidden - self._search.finder.window_offset

    def _soonest_end(self, candidate: Candidate) -> int:
        """A burst is whole without half a guard, since its FFT windows start early, and without any last padding."""
        guard, n_samples = self._waveform.guard, candidate.layout.n_samples
        spare = guard // 2 + 1 + (guard if self._waveform.guard_type == "zp" else 0)
        return candidate.acquisition.start + n_samples - spare - int(FASTEST_CLOCK * n_samples)
