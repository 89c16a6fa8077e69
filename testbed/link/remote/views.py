"""A reception and its bursts, cut down to what a window draws."""

from collections.abc import Mapping

import numpy as np

from testbed.common.arrays import Complex, Ints
from testbed.estimators.builtin import FAMILIES, SEMI_BLIND
from testbed.estimators.chain import Chain
from testbed.estimators.options import Option
from testbed.estimators.registry import all_estimators
from testbed.estimators.score import Reference, Score
from testbed.iq.open import is_radio
from testbed.link.reception import Reception
from testbed.link.remote.messages import BurstView, Errors, MethodEntry, OptionEntry, Result, Session, SourceKind, Trace
from testbed.link.report import frame_note
from testbed.link.rx_settings import mismatch
from testbed.phy.constellations import CONSTELLATIONS
from testbed.phy.layout import Layout
from testbed.receiver.results.burst import Burst
from testbed.scoring.breakdown import points_of
from testbed.scoring.error_curves import ErrorCurves
from testbed.scoring.scoreboard import modulation_of
from testbed.scoring.sync_errors import with_sync_errors

MAX_DESCRIPTION_CHARACTERS = 2000
MAX_SYMBOLS = 1200
MAX_TRACE_CARRIERS = 64
MAX_TRACE_UPDATES = 256
MAX_GAIN_SAMPLES = 1024


def session_of(reception: Reception, kind: SourceKind) -> Session:
    info, waveform = reception.source.info, reception.settings.waveform
    methods = (
        MethodEntry(
            method.name,
            method.summary,
            is_refiner=method.kind == "refiner",
            blind=method.blind,
            needs=", ".join(need.text for need in method.needs),
            options=tuple(_option_entry(name, option) for name, option in method.options.items()),
            family=next((title for title, names in FAMILIES.items() if method.name in names), "From plug-ins"),
        )
        for method in all_estimators()
    )
    return Session(
        info.name,
        "radio" if is_radio(reception.rx_settings.source) else kind,
        info.simulated,
        info.description[:MAX_DESCRIPTION_CHARACTERS],
        waveform.name,
        waveform.bandwidth_hz,
        waveform.sample_rate_hz,
        waveform.fft_size,
        waveform.guard,
        waveform.carriers,
        tuple(methods),
        equaliser=waveform.equaliser if waveform.guard_type == "zp" else "",
        mismatch=mismatch(reception.rx_settings, reception.source.source.info),
    )


def mark_of(chain: Chain) -> str:
    """Whether it learns the channel from known symbols, from the unknown data, or from both."""
    if chain.is_blind:
        return "semi-blind" if chain.steps[0].estimator.name in SEMI_BLIND else "blind"
    return "semi-blind" if len(chain.steps) > 1 else "trained"


def _option_entry(name: str, option: Option) -> OptionEntry:
    summary = f"{option.help} ({option.allowed})".strip()
    choices = ("true", "false") if isinstance(option.default, bool) else option.choices
    return OptionEntry(name, option.default_text, summary, choices)


def view_of(burst: Burst, position: float, frame: int, curves: Mapping[str, ErrorCurves]) -> BurstView:
    layout = burst.observation.layout if burst.observation else None
    used = [CONSTELLATIONS[index] for index in layout.constellations] if layout and not burst.is_named_only else []
    return BurstView(
        position,
        burst.start,
        burst.kind,
        burst.rate_mbps,
        burst.length,
        burst.snr_db,
        burst.cfo_hz,
        burst.clock_ppm,
        burst.level_dbfs,
        burst.fcs_ok,
        burst.reason,
        burst.number,
        modulation=modulation_of(layout) if layout and used else "",
        ideal_points=np.concatenate([alphabet.points for alphabet in used]) if used else None,
        reference=_reference_response(burst),
        is_true=burst.reference is not None and burst.reference.is_true,
        floor_db=burst.reference.floor_db if burst.reference else None,
        results={
            text: _result(score, layout, burst.reference, curves.get(text)) for text, score in burst.scores.items()
        },
        note=frame_note(burst),
        findings=" · ".join(burst.findings.in_words().values()),
        is_named_only=burst.is_named_only,
        carriers=layout.waveform.carriers if layout else None,
        guard=layout.waveform.guard if layout else None,
        frame=frame,
    )


def _reference_response(burst: Burst) -> Complex | None:
    reference = burst.reference
    if reference and reference.channel.is_gain:
        return _flat_response(reference.channel.values, len(reference.response))
    return reference.response if reference else None


def _flat_response(gain: Complex, n_used: int) -> Complex:
    """(n_used,) with the gain's rms as its size. The plain mean of a gain that turns would be far too small."""
    return np.full(n_used, np.sqrt(np.mean(np.abs(gain) ** 2)) * np.exp(1j * np.angle(gain.mean())))


def _result(score: Score, layout: Layout | None, reference: Reference | None, curves: ErrorCurves | None) -> Result:
    if score.estimate is None or layout is None:
        return Result(reason=score.reason, seconds=score.seconds)
    response, gain = score.estimate.response, score.estimate.gain
    return Result(
        response=response if gain is None else _flat_response(gain, len(response)),
        nmse_db=score.nmse_db,
        floor_db=score.floor_db,
        at_floor=score.at_floor,
        is_bound=score.is_bound,
        evm_db=score.evm_db,
        weighted_evm_db=score.weighted_evm_db,
        bit_errors=None if score.ber is None else round(score.ber * 8 * layout.length),
        seconds=score.seconds,
        symbols=None if score.symbols is None else score.symbols[_scattered(len(score.symbols), MAX_SYMBOLS)],
        trace=_trace(score, layout, reference),
        errors=Errors(*(np.array(points_of(curve)) for curve in curves)) if curves else None,
    )


def _trace(score: Score, layout: Layout, scored_against: Reference | None) -> Trace | None:
    estimate, waveform = score.estimate, layout.waveform
    if estimate is None or (estimate.gain is None and estimate.track is None):
        return None
    reference = None
    if scored_against:
        channel, is_gain = scored_against.channel, estimate.gain is not None
        values = with_sync_errors(channel.values, channel.sync_errors, layout)
        values = values if is_gain == channel.is_gain else values.mean(axis=1, keepdims=True)
        reference = np.broadcast_to(values, (layout.n_rows, waveform.fft_size if is_gain else waveform.n_used))
    if estimate.gain is not None:
        kept = _evenly(estimate.gain.size, MAX_GAIN_SAMPLES)
        rows, samples = np.divmod(kept, waveform.fft_size)
        scored = _evenly(layout.n_rows, MAX_TRACE_UPDATES)
        return Trace(
            times_s=(layout.starts[rows] + samples) / waveform.bandwidth_hz,
            values=estimate.gain[rows, samples, None],
            reference=None if reference is None else reference[rows, samples, None],
            nmse_times_s=(layout.starts[scored] + waveform.fft_size / 2) / waveform.bandwidth_hz,
            nmse_db=None if score.trace_nmse_db is None else score.trace_nmse_db[scored],
        )
    if track := estimate.track:
        kept, columns = _evenly(len(track.rows), MAX_TRACE_UPDATES), _evenly(waveform.n_used, MAX_TRACE_CARRIERS)
        times_s = layout.starts[np.minimum(track.rows[kept], layout.n_rows - 1)] / waveform.bandwidth_hz
        return Trace(
            times_s=times_s,
            values=track.responses[np.ix_(kept, columns)],
            carriers=waveform.carriers[columns],
            reference=None if reference is None else reference[np.ix_(track.rows[kept], columns)],
            nmse_times_s=times_s,
            nmse_db=None if score.trace_nmse_db is None else score.trace_nmse_db[kept],
        )
    return None


def _evenly(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _scattered(count: int, most: int) -> Ints:
    """Steps of the golden ratio: an even stride could fall on the same few carriers in every symbol."""
    if count <= most:
        return np.arange(count)
    return (np.arange(most) * 0.6180339887498949 % 1 * count).astype(int)
