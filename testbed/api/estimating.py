"""The estimators as plain functions, on symbols that the user has synchronised."""

import math

import numpy as np
from numpy.typing import ArrayLike

from testbed.api.arguments import AnyWaveform, check_rate, numbers, waveform_of
from testbed.api.messages import is_in_plugin, warn
from testbed.common.arrays import Complex
from testbed.common.errors import UsageError
from testbed.estimators.chain import parse_estimator
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.phy.layout import Layout, header_layout, layout_for, length_for
from testbed.phy.modulation import fft_windows, to_carriers
from testbed.phy.schedule import schedule
from testbed.phy.waveform import Waveform


def observe(
    symbols: ArrayLike,
    waveform: AnyWaveform = "wifi",
    *,
    noise_var: ArrayLike,
    rate: float | None = None,
    length: int | None = None,
) -> Observation:
    """One burst that you have synchronised yourself, a symbol in each row: training, then any header, then data.

    `symbols` is (n_rows, n_used) after a unitary FFT, or (n_rows, guard + fft_size) before it. `noise_var` is that of
    one of its entries: one number, or (n_used,) for each carrier.
    `length`, in bytes, matters only to `turbo`; by default it is the most that fits.
    """
    form = waveform_of(waveform)
    check_rate(rate)
    shapes = f"(n_rows, {form.n_used}) after the FFT, or (n_rows, {form.symbol_samples}) before it"
    rows = np.array(numbers(symbols, "symbols", shapes, n_axes=2), np.complex64, order="C")
    if rows.shape[1] not in (form.n_used, form.symbol_samples):
        raise UsageError(f"symbols has the shape {rows.shape}; for waveform {form.name} give {shapes}")
    levels = np.asarray(noise_var)
    if levels.dtype.kind not in "iuf" or levels.shape not in ((), (form.n_used,)):
        raise UsageError(f"noise_var must be one real number, or one for each of the {form.n_used} carriers")
    if not 0 <= levels.min() <= levels.max() < math.inf:
        wrong = levels.min() if levels.min() < 0 else levels.max()
        raise UsageError(f"noise_var is {wrong}; give the noise's variance, 0 or more, and not in dB")
    # Single precision is noise too, and some estimators divide by the variance.
    levels = np.maximum(levels.astype(float), max(1e-14 * float(np.mean(np.abs(rows.astype(complex)) ** 2)), 1e-300))
    level = float(levels.mean())
    shape = levels / level if np.ptp(levels) else None
    layout = _layout_of(form, len(rows), rate, length)
    if rows.shape[1] == form.n_used:
        return Observation(layout, rows, level, _no_samples, shape)
    return Observation(
        layout, to_carriers(form, fft_windows(layout, rows)), level * form.noise_gain, lambda: rows, shape
    )


def estimate(estimator: str, observation: Observation) -> Estimate:
    """Run an estimator, spelt as for `-e`. Raises Declined, with the reason, if it cannot run on this burst."""
    if not isinstance(estimator, str) or not isinstance(observation, Observation):
        raise UsageError('call estimate("beam+em", observation), with what observe() returns or a burst.observation')
    result = parse_estimator(estimator).run(observation)
    if result.warning and not is_in_plugin():  # whose own estimate carries a warning to the scoreboard
        warn(f"{estimator}: {result.warning}")
    return result


def _layout_of(waveform: Waveform, n_rows: int, rate: float | None, length: int | None) -> Layout:
    mode, n_symbols = waveform.mode(rate), int(schedule(waveform, n_rows).is_payload[:n_rows].sum())
    if not n_symbols:
        opening = header_layout(waveform).n_rows
        raise UsageError(f"waveform {waveform.name} opens with {opening} rows of training and header; add data rows")
    layout = layout_for(waveform, mode, length or length_for(waveform, mode, n_symbols))
    if layout.n_rows != n_rows:
        raise UsageError(
            f"a burst of {layout.length} bytes has {layout.n_rows} rows in waveform {waveform.name}, and symbols has "
            f"{n_rows}; give that many, or another length or rate"
        )
    return layout


def _no_samples() -> Complex:
    raise Declined("needs the samples before the FFT; give observe() rows of guard + fft_size samples")
