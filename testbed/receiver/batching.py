"""Sharing out the candidates that await decoding, in batches for the threads."""

from collections import defaultdict

from testbed.phy.waveform import Waveform
from testbed.receiver.candidate import Candidate
from testbed.receiver.search import PIECE_SAMPLES


def batches_of(candidates: list[Candidate]) -> list[list[Candidate]]:
    """Each has one waveform, and those of one waveform have about the same number of samples."""
    by_waveform: defaultdict[Waveform, list[Candidate]] = defaultdict(list)
    for candidate in candidates:
        by_waveform[candidate.layout.waveform].append(candidate)
    return [batch for alike in by_waveform.values() for batch in _split_evenly(alike) if batch]


def _split_evenly(candidates: list[Candidate]) -> list[list[Candidate]]:
    """Were the bursts laid end to end and cut into equal lengths, each would go where its middle is."""
    total, done = sum(candidate.layout.n_samples for candidate in candidates), 0
    batches: list[list[Candidate]] = [[] for _ in range(max(round(total / PIECE_SAMPLES), 1))]
    for candidate in candidates:
        n_samples = candidate.layout.n_samples
        batches[(done + n_samples // 2) * len(batches) // total].append(candidate)
        done += n_samples
    return batches
