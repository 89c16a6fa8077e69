"""Holding a description against the samples that were sent: take the levels from there, and refuse all else."""

import cmath
import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.errors import TestbedError
from testbed.estimators.model import Declined
from testbed.iq.stream import Block
from testbed.learning.differences import differences
from testbed.link.misfit import Misfit, fault_of, measure_misfit
from testbed.phy.catalogue import load_waveform
from testbed.phy.fields import Data
from testbed.phy.frames import read_frame
from testbed.phy.layout import Layout, default_length, layout_for
from testbed.phy.modulation import encode
from testbed.phy.waveform import Waveform
from testbed.receiver.decoding import Decoder
from testbed.receiver.receiver import Receiver
from testbed.receiver.results.sent import Sent
from testbed.receiver.settings import ReceiverSettings

LEAST_LEVEL_DB = 0.02  # a smaller difference leaves an error below -52 dB
LEAST_PHASE_DEG = 1.0
SIGNIFICANT = 5.0  # standard deviations
MOST_UNCODED = 0.02  # of the cells, that may differ from what their decoded bits would send
MOST_MEASURED = 16  # bursts with a valid FCS
LEARN = "`testbed learn` writes a description that fits"


class _Heard(NamedTuple):
    sent: Sent
    fcs_ok: bool | None
    misfit: Misfit | None
    fault: str | None


def with_reference(
    settings: ReceiverSettings, readings: Sequence[Complex], report: Callable[[str], None]
) -> ReceiverSettings:
    """`settings` with the reference's bursts and levels. `readings` are its samples at each rate that it may have."""
    samples, bursts = max(
        ((samples, _hear(settings, samples)) for samples in readings),
        key=lambda each: (sum(not burst.fault for burst in each[1]), len(each[1])),
    )
    given = settings
    for _ in range(3):  # a wrong level also misleads tracking, so it is measured again
        if not (changed := _with_levels(settings.waveform, [burst.misfit for burst in bursts if burst.misfit])):
            break
        settings = replace(settings, waveform=changed)
        bursts = _hear(settings, samples)
    fitting = [burst for burst in bursts if not burst.fault]
    if 2 * len(fitting) <= len(bursts):
        _refuse(given, samples, next((burst.fault for burst in bursts if burst.fault), None))
    if settings.waveform is not given.waveform:
        report(f"the reference has {_changes(given.waveform, settings.waveform)}; receiving with that")
    if n_left := len(bursts) - len(fitting):
        report(f"{n_left} of the reference's {len(bursts)} bursts do not fit the waveform, and are left out")
    return replace(settings, sent=[burst.sent for burst in fitting])


def _hear(settings: ReceiverSettings, samples: Complex) -> list[_Heard]:
    """Receive the user's own transmission."""
    own, found, end = Decoder(settings.waveform, settings.decode_with).own, list[_Heard](), 0.0
    for burst in Receiver(replace(settings, decode_with=own.text, station=None)).receive([Block(samples)]):
        # Without a valid FCS the receiver looks inside a burst too, and may take data for a preamble.
        if not (observation := burst.before_mitigation or burst.observation) or burst.psdu is None or burst.start < end:
            continue
        layout, end = observation.layout, burst.start + 0.9 * burst.n_samples
        if burst.fcs_ok and burst.sent and len(found) >= MOST_MEASURED:
            found.append(_Heard(replace(burst.sent, origin="file", number=None), True, None, None))
            continue
        try:
            misfit = measure_misfit(
                observation, own.run(observation), burst.sent.points if burst.fcs_ok and burst.sent else None
            )
        except Declined:
            continue
        frame = read_frame(layout, misfit.data)
        fault = None if frame.fcs_ok else fault_of(misfit) or _unclear(layout, misfit, encode(layout, frame.bits))
        # Padding is the sender's own choice, so it is taken as it was heard wherever that is sure.
        sent = Sent(layout, frame.bits, "file", given_points=misfit.points if not frame.fcs_ok else None)
        is_own = layout.waveform is settings.waveform and not layout.waveform.is_ht
        found.append(_Heard(sent, frame.fcs_ok, misfit if is_own and not misfit.constellations else None, fault))
    return found


def _unclear(layout: Layout, misfit: Misfit, encoded: Complex) -> str | None:
    if not misfit.is_clear:
        return f"its data lie {10 * math.log10(misfit.evm):.0f} dB from the constellation's points"
    is_framed = layout.data.rows < layout.data.rows[-1]
    if layout.waveform.code.memory and np.mean(is_framed & (np.abs(encoded - misfit.points) > 0.01)) > MOST_UNCODED:
        return 'its bits do not follow the waveform\'s code; set code = "none"'
    return None


def _with_levels(waveform: Waveform, misfits: list[Misfit]) -> Waveform | None:
    """The waveform at the levels that were measured; None if it has them already."""
    misfits = [misfit for misfit in misfits if misfit.is_clear and misfit.gains]
    if not misfits:
        return None
    description: dict[str, Any] = deepcopy(dict(waveform.description))
    doubt = SIGNIFICANT * float(np.median([misfit.doubt for misfit in misfits])) / math.sqrt(len(misfits))

    def add(table: dict[str, Any], key: str, changes: list[float], least: float) -> None:
        if changes and abs(change := float(np.median(changes))) > least:
            table[key] = round(table.get(key, 0) + change, 3)

    least_db, least_deg = max(LEAST_LEVEL_DB, 20 * math.log10(1 + doubt)), max(LEAST_PHASE_DEG, math.degrees(doubt))
    tables = description.get("fields", [])
    for index, field in enumerate(waveform.fields):
        if isinstance(field, Data):
            gains = [misfit.gains[index] for misfit in misfits if index in misfit.gains]
            table = tables[index - len(waveform.fields)] if tables else description
            add(table, "level_db", [20 * math.log10(abs(gain)) for gain in gains], least_db)
            add(table, "phase_deg", [math.degrees(cmath.phase(gain)) for gain in gains], least_deg)
    boosts = [20 * math.log10(misfit.pilot_gain) for misfit in misfits if misfit.pilot_gain and not misfit.wrong_pilots]
    for table in (description, *tables):
        add(table.get("pilots", {}), "boost_db", boosts, least_db)
    try:
        return None if description == waveform.description else load_waveform(description)
    except TestbedError:  # no description has such levels, so something else is wrong
        return None


def _changes(given: Waveform, found: Waveform) -> str:
    def tables(waveform: Waveform) -> dict[str, dict[str, Any]]:
        fields = {f"fields[{number}].": each for number, each in enumerate(waveform.description.get("fields", []), 1)}
        outer = {"": dict(waveform.description), **fields}
        return outer | {f"{name}pilots.": table.get("pilots", {}) for name, table in outer.items()}

    old = tables(given)
    return " and ".join(
        f"{name}{key} = {table[key]:.2f}"
        for name, table in tables(found).items()
        for key in ("level_db", "phase_deg", "boost_db")
        if key in table and table[key] != old[name].get(key)
    )


def _refuse(settings: ReceiverSettings, samples: Complex, fault: str | None) -> NoReturn:
    waveform, mode = settings.waveform, settings.waveform.mode(settings.rate_mbps)
    found = differences(layout_for(waveform, mode, settings.length or default_length(waveform, mode)), samples)
    if reason := "; ".join(found[:3]) if found else fault:
        raise TestbedError(f"the reference does not fit waveform {waveform.name}: {reason}. {LEARN}")
    advice = "give the samples as they were sent, at the waveform's sample rate or the source's"
    raise TestbedError(
        f"the reference holds no whole burst of waveform {waveform.name}; {advice if found is None else LEARN}"
    )
