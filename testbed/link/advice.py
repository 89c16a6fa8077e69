"""What to try when a reception went badly."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from testbed.common.arrays import Real
from testbed.common.plurals import counted
from testbed.common.units import decibels
from testbed.estimators.model import Declined
from testbed.iq.hints import no_bursts_hint, working_waveform
from testbed.iq.open import is_radio
from testbed.iq.recording import Recording
from testbed.iq.stream import Block
from testbed.link.misfit import Misfit, fault_of, measure_misfit
from testbed.link.reception import Reception
from testbed.link.reference_fit import LEARN
from testbed.link.tally import Tally
from testbed.phy.catalogue import load_waveform, preset_names
from testbed.radio.pluto.settings import offset_warning
from testbed.receiver.decoding import Decoder
from testbed.receiver.preamble.acquisition import OFFSET_REACH
from testbed.receiver.receiver import Receiver
from testbed.receiver.results.diagnosis import diagnose, has_wrong_pilots, lacks_check_sums
from testbed.receiver.settings import ReceiverSettings

CLEAR_SNR_DB = 10.0
LEAST_LEVEL, LEAST_PHASE_RAD = 0.023, 0.2  # the first is 0.2 dB
MOST_CHECKED_CELLS = 1 << 20
CLIPPING_SHARE = 1e-4
FULL_BAND = 0.92  # of the carriers; beyond it, interpolating between samples fails


def advise(reception: Reception, tally: Tally) -> Iterator[str]:
    """A sentence or two. A file in which nothing decoded is read in other ways, which takes a moment."""
    counts, settings = reception.counts, reception.settings
    if (reception.source.health().clipped_share or 0) > CLIPPING_SHARE:
        yield "The receiver is clipping. Give it a lower --gain, or lower that of the transmitter."
    if len(tally.senders) > 1 and reception.scorer.chains:
        yield f"The scores mix the channels of {len(tally.senders)} senders; --station keeps one sender's frames."
    if tally.n_for_wifi_n and not settings.waveform.is_ht:
        yield f"--waveform wifi-n also demodulates the format of {counted(tally.n_for_wifi_n, 'skipped frame')}."
    if tally.undecoded and not counts.fcs_ok:
        yield f"{settings.decode_with or settings.waveform.decode_with} cannot decode the bursts: {tally.undecoded}"
    elif misfit := misfit_warning(reception, tally):
        yield misfit
    elif diagnosis := diagnose(counts):
        yield diagnosis
        if has_wrong_pilots(counts) or lacks_check_sums(counts):
            return
        yield from _other_causes(reception, tally)
        is_whole_file = reception.source.info.n_samples and not reception.was_stopped  # which a hint speaks of
        if counts.fcs_ok or counts.named_only or counts.others or not is_whole_file:
            return
        if not _is_worth_searching(reception):
            return
        if hint := _other_waveform(reception) or (None if tally.n_known else _other_reading(reception)):
            yield f"{hint[0].upper()}{hint[1:]}."
    elif not tally.n_known:
        remedy = "Give the sender's --seed, --rate and --length, or its samples as --reference."
        if settings.sent:
            remedy = "No burst resembles the --reference; check that it is what was sent."
        yield f"What was sent is not known, so there is no NMSE and no count of bit errors. {remedy}"


def misfit_warning(reception: Reception, tally: Tally) -> str | None:
    misfit = _misfit(reception, tally)
    return misfit and f"The waveform does not fit these bursts, so their figures are wrong: {misfit}. {LEARN}."


def _misfit(reception: Reception, tally: Tally) -> str | None:
    """What all the last bursts show to differ from the description. A reference has been checked already."""
    settings, misfits, is_disturbed = reception.settings, [], False
    own = Decoder(settings.waveform, settings.decode_with).own
    for burst in () if settings.sent else tally.recent:
        observation, sent = burst.before_mitigation or burst.observation, burst.sent
        if observation and burst.psdu is not None and observation.grid.size < MOST_CHECKED_CELLS:
            first_data_s = observation.layout.starts[observation.layout.data.rows[0]] / settings.waveform.bandwidth_hz
            if (burst.findings.gain_step_s or 0) > first_data_s:  # a step where the data begin may be their level
                continue
            is_disturbed |= burst.findings.interferer is not None
            with suppress(Declined):
                misfits.append(measure_misfit(observation, own.run(observation), sent.points if sent else None))
    if not misfits:
        return None
    is_known = reception.counts.fcs_ok or tally.n_known
    faults = [fault_of(misfit) for misfit in misfits]
    if all(faults) and not is_known:
        return f"{faults[-1]}, unless interference causes that" if is_disturbed else faults[-1]
    if all(misfit.is_clear and misfit.is_even for misfit in misfits) and (level := _wrong_level(misfits)):
        return level
    snr_db = tally.snr_db.value or 0
    if not (is_known or is_disturbed) and all(
        not each.is_clear and decibels(each.evm) > 12 - snr_db for each in misfits
    ):
        evm_db = decibels(misfits[-1].evm)
        return (
            f"at an SNR of {snr_db:.0f} dB the data lie {evm_db:.0f} dB from the constellation's points, so the "
            "constellation, the training or the symbols' timing differs"
        )
    return None


def _wrong_level(misfits: list[Misfit]) -> str | None:
    """Only one that every burst shows alike, since a fading channel moves it at random."""
    data = np.array([next(iter(misfit.gains.values()), 1) for misfit in misfits], complex)
    pilots = np.array([misfit.pilot_gain for misfit in misfits])
    limits = np.array([max(LEAST_LEVEL, 5 * misfit.doubt) for misfit in misfits])

    def steady(errors: Real, least: float = 0) -> float:
        is_steady = np.all(np.abs(errors) > np.maximum(limits, least)) and np.ptp(errors) < np.abs(errors).min()
        return float(np.median(errors)) * bool(is_steady)

    for name, gains in (("data", data), ("pilots", pilots)):
        if level_db := steady(np.log(np.abs(gains) + 1e-9)) * 20 / math.log(10):
            side = "above" if level_db > 0 else "below"
            return f"the {name} lie {abs(level_db):.1f} dB {side} their level, or the gain changes within a burst"
    if phase_rad := steady(np.abs(np.angle(data)), LEAST_PHASE_RAD):
        return f"the data's constellation is rotated by {math.degrees(phase_rad):.0f} degrees"
    return None


def _other_causes(reception: Reception, tally: Tally) -> Iterator[str]:
    """Faults that more SNR does not mend."""
    waveform, info = reception.settings.waveform, reception.source.info
    if tally.recent and waveform.oversampling == 1 and waveform.n_used > FULL_BAND * waveform.fft_size:
        yield "This waveform fills its band, and so needs oversampling = 2 to cross a filter or a clock offset."
    carrier_hz = info.frequency_hz if is_radio(reception.rx_settings.source) else None
    if carrier_hz and (warning := offset_warning(carrier_hz, OFFSET_REACH * waveform.bandwidth_hz)):
        yield f"{warning[0].upper()}{warning[1:]}."


def _is_worth_searching(reception: Reception) -> bool:
    """A simulation's loop loses bursts on purpose, and must not wait for a search of its array each time."""
    source, counts = reception.rx_settings.source, reception.counts
    return not isinstance(source, Recording) or not (source.info.transmission or 2 * counts.header_ok > counts.detected)


def _other_waveform(reception: Reception) -> str | None:
    """A preset that decodes, if nobody named the waveform."""
    rx_settings, settings = reception.rx_settings, reception.settings
    if rx_settings.waveform or not reception.counts.detected:
        return None
    presets = (load_waveform(name, bandwidth=rx_settings.bandwidth_hz) for name in preset_names())
    # Another estimator might have to be compiled first, which takes too long for a hint.
    others = (form for form in presets if form.decode_with == settings.waveform.decode_with)
    decoders = ((form, partial(_count_good, ReceiverSettings(form))) for form in others)
    found = working_waveform(
        rx_settings.source, rx_settings.options, decoders, rx_settings.shift_hz, rx_settings.swap_iq
    )
    return f"bursts decode with --waveform {found.name}" if found else None


def _other_reading(reception: Reception) -> str | None:
    rx_settings, settings = reception.rx_settings, reception.settings
    decoder = partial(_count_recognised, settings)
    return no_bursts_hint(
        rx_settings.source, rx_settings.options, settings.waveform, decoder, rx_settings.shift_hz, rx_settings.swap_iq
    )


def _count_recognised(settings: ReceiverSettings, blocks: Iterable[Block]) -> int:
    """Where nothing says what was sent, a preamble and its pilots must do."""
    bursts = Receiver(settings).receive(blocks)
    return sum(burst.sent is not None or (burst.fcs_ok is None and burst.snr_db > CLEAR_SNR_DB) for burst in bursts)


def _count_good(settings: ReceiverSettings, blocks: Iterable[Block]) -> int:
    return sum(burst.fcs_ok is True for burst in Receiver(settings).receive(blocks))
