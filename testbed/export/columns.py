"""What the tables of results hold. The names are those of the fields of Burst and Score."""

import numpy as np

from testbed.common.arrays import Complex
from testbed.iq.resample import Resampled
from testbed.phy.formats import Format
from testbed.phy.waveform import Waveform
from testbed.receiver.results.burst import Burst

VERSION = 1

BURST_COLUMNS = (
    "start",
    "n_samples",
    "rate_mbps",
    "length",
    "fcs_ok",
    "number",
    "bit_errors",
    "snr_db",
    "cfo_hz",
    "clock_ppm",
    "level_dbfs",
    "evm_db",
)
LATER_BURST_COLUMNS = ("weighted_evm_db", "clock_std_ppm")  # a CSV file has them where they move no other column
# Each column's name, then the field of Score that it holds.
SCORE_COLUMNS = {
    "nmse_db": "nmse_db",
    "at_floor": "at_floor",
    "estimator_evm_db": "evm_db",
    "ber": "ber",
    "raw_ber": "raw_ber",
    "seconds": "seconds",
}
# These came later, and so stand last in a CSV file, where they move no other column.
LATER_SCORE_COLUMNS = {
    "unbiased_nmse": "unbiased_nmse",
    "is_bound": "is_bound",
    "estimator_weighted_evm_db": "weighted_evm_db",
}

# What an 802.11 frame tells of itself: the fields of Format, and texts with their greatest lengths.
FORMAT_COLUMNS = ("mcs", "streams", "width_mhz", "short_guard", "smoothing")
FRAME_TEXTS = {"format": 104, "frame_type": 24, "sender": 17}

Run = dict[str, str | float | bool]


def describe_run(source: Resampled, waveform: Waveform) -> Run:
    """What is the same for every burst. `sample_rate_hz` is the rate at which `start` counts."""
    return {
        "version": VERSION,
        "source": source.info.name.encode(errors="replace").decode(),  # a file's name need not be valid Unicode
        "simulated": source.info.simulated,
        "waveform": waveform.name,
        "sample_rate_hz": source.source_rate_hz,
        "bandwidth_hz": waveform.bandwidth_hz,
    }


def format_values(format: Format | None) -> list[int | None]:
    """For FORMAT_COLUMNS."""
    return [format and getattr(format, name) for name in FORMAT_COLUMNS]


def frame_texts(burst: Burst) -> list[str]:
    """For FRAME_TEXTS; empty where unknown."""
    return [burst.format.name if burst.format else "", burst.frame_type or "", burst.sender or ""]


def on_carriers(waveform: Waveform, burst: Burst, values: Complex) -> Complex:
    """A burst's `values` (..., n) on the run's carriers, with NaN on those of wifi-n that an 802.11a frame lacks."""
    if burst.observation is None or values.shape[-1] == waveform.n_used:
        return values
    widened = np.full((*values.shape[:-1], waveform.n_used), complex(np.nan, np.nan))
    widened[..., np.searchsorted(waveform.carriers, burst.observation.waveform.carriers)] = values
    return widened
