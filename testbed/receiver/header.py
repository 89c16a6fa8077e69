"""Header: from acquired preambles to the layout of each burst."""

from collections.abc import Sequence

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


def read_burst_headers(
    waveform: Waveform, buffer: SampleBuffer, acquisitions: Sequence[Acquisition], sync_estimator: SyncEstimator
) -> tuple[list[Candidate], Complex]:
    """A candidate for each preamble, and the channels (n, n_used) with which their headers were read."""
    batch = demodulated(buffer, acquisitions, header_layout(waveform))
    responses = _responses(batch, sync_estimator)
    headers = zip(acquisitions, read_headers(batch.longest, grids_of(batch), responses), strict=True)
    return [_candidate(waveform, acquisition, header) for acquisition, header in headers], responses


def demodulated(buffer: SampleBuffer, acquisitions: Sequence[Acquisition], layout: Layout) -> Batch:
    """The rows of this layout from each burst, with the preamble's synchronisation and no tracking."""
    batch = Batch(buffer, acquisitions, [layout] * len(acquisitions))
    sample_at_peak(batch)
    demodulate(batch, batch.all)
    return batch


def grids_of(batch: Batch) -> Complex:
    """(n, n_rows, n_used) from what `demodulated` gives, without any gain that a row's data were sent with."""
    grids = batch.grid.reshape(len(batch), batch.longest.n_rows, -1)
    return grids / batch.longest.gains[:, None] if batch.waveform.has_gains else grids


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
