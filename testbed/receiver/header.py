"""Header: from acquired preambles to the layout of each burst."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.errors import UsageError
from testbed.estimators.least_squares import least_squares_each
from testbed.estimators.model import Estimate
from testbed.estimators.wiener import smooth_each
from testbed.phy.header import read_headers
from testbed.phy.layout import Layout, header_layout, layout_for
from testbed.phy.waveform import Mode, Waveform
from testbed.receiver.batch import Batch
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.candidate import Candidate
from testbed.receiver.demodulation import demodulate, observations, sample_at_peak
from testbed.receiver.preamble.acquisition import Acquisition
from testbed.receiver.tracking.decisions import SyncEstimator

CLEAR_SNR = 100.0  # from 20 dB on, a header is read as well without smoothing the channel


class Headers(NamedTuple):
    candidates: list[Candidate]
    grids: Complex  # (n, n_rows, n_used) the rows that were demodulated
    responses: Complex  # (n, n_used) the channels with which they were read


def read_burst_headers(
    buffer: SampleBuffer, acquisitions: Sequence[Acquisition], opening: Layout, sync_estimator: SyncEstimator
) -> Headers:
    """`opening` lays out the first rows of every burst, at least as far as the header."""
    waveform, batch = opening.waveform, demodulated(buffer, acquisitions, opening)
    grids, responses = batch.grid.reshape(len(batch), opening.n_rows, -1), _responses(batch, sync_estimator)
    if waveform.has_gains:
        grids = grids / opening.gains[:, None]
    headers = zip(acquisitions, read_headers(opening, grids, responses), strict=True)
    return Headers([_candidate(waveform, acquisition, header) for acquisition, header in headers], grids, responses)


def demodulated(buffer: SampleBuffer, acquisitions: Sequence[Acquisition], layout: Layout) -> Batch:
    """The rows of this layout from each burst, with the preamble's synchronisation and no tracking."""
    batch = Batch(buffer, acquisitions, [layout] * len(acquisitions))
    sample_at_peak(batch)
    demodulate(batch, batch.all)
    return batch


def _responses(batch: Batch, sync_estimator: SyncEstimator) -> Complex:
    """(n, n_used) each burst's channel, or zeros if the estimator declines."""
    waveform, n_training = batch.waveform, batch.waveform.training.symbols
    if not n_training:
        estimates, nothing = sync_estimator(observations(batch)), np.zeros(waveform.n_used)
        return np.array([each.response if isinstance(each, Estimate) else nothing for each in estimates], np.complex64)
    training = batch.grid.reshape(len(batch), -1, waveform.n_used)[:, :n_training]
    fitted, error_vars = least_squares_each(training, batch.longest.known[:n_training], batch.sync["noise_var"])
    if len(noisy := np.flatnonzero(batch.acquired["power"] < CLEAR_SNR * batch.acquired["noise_var"])):
        fitted[noisy] = smooth_each(waveform, fitted[noisy], error_vars[noisy])[0]
    return fitted.astype(np.complex64)


def _candidate(waveform: Waveform, acquisition: Acquisition, header: tuple[Mode, int] | None) -> Candidate:
    try:
        if header:
            return Candidate(acquisition, layout_for(waveform, *header))
    except UsageError:  # a length that this waveform cannot have
        pass
    return Candidate(acquisition, header_layout(waveform), is_header_ok=False)
