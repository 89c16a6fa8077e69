"""From the settings of one point to its checked `Setup`. Whatever would stop a worker later is tried here."""

import hashlib
import math
import re
from collections.abc import Mapping
from dataclasses import fields, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, get_args

from testbed.channel.air import Air, AirStream
from testbed.channel.models import with_option
from testbed.common.units import decibels, parse_hz
from testbed.estimators.chain import SHARED_OPTION, parse_estimator
from testbed.estimators.options import TAPS
from testbed.experiments.plan import Ambiguity, Medium, Setup, Sync
from testbed.experiments.radio import buffer_for, transmitter_for
from testbed.iq.options import SourceOptions
from testbed.link.rx_settings import RxSettings
from testbed.phy.catalogue import DEFAULT_PRESET, load_waveform, preset_names
from testbed.phy.field_tables import MAX_BURST_SAMPLES
from testbed.phy.layout import Layout, default_length, layout_for, longest_announced
from testbed.phy.modulation import mean_power
from testbed.phy.pattern import pattern_bits
from testbed.phy.table import Table
from testbed.phy.waveform import Waveform
from testbed.radio.pluto.settings import radio_settings
from testbed.radio.pluto.uri import check_uri

AIR_KEYS = tuple(setting.name for setting in fields(Air))
SNR_KEYS = ("snr_db", "esn0_db", "ebn0_db")
OSCILLATOR_KEYS = ("cfo_hz", "clock_ppm", "phase_noise_hz", "settling_hz")  # what ideal synchronisation removes
OPTION_PREFIX = "options."
MAX_SEED = 2**63 - 1

_STEP_JOINT = re.compile(r"\+(?!\d)")


def build_setup(medium: Medium, settings: Mapping[str, Any], base: Setup, folder: Path) -> Setup:
    """`settings` has one value for each key, and `base` what all points share. Paths count from `folder`."""
    table = Table(settings, settings)
    options = {key.removeprefix(OPTION_PREFIX): settings[key] for key in settings if key.startswith(OPTION_PREFIX)}
    estimators = {label: _with_options(text, options) for label, text in base.estimators.items()}
    setup = replace(base, estimators=estimators, truth=table.flag("truth", True))
    if medium == "recordings":
        return _recording(table, setup, folder)
    if medium == "radio":
        return _radio(table, setup, folder)
    taps = int(TAPS.parse(str(options.get(SHARED_OPTION, 0)), f"'{OPTION_PREFIX}{SHARED_OPTION}'"))
    return _simulation(table, replace(setup, taps=taps), folder)


def content_stamp(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _with_options(text: str, options: Mapping[str, Any]) -> str:
    """Each option goes to every step that takes it and does not set it itself."""
    chain, parts = parse_estimator(text, allow_true=True), _STEP_JOINT.split(text)
    for place, step in enumerate(chain.steps, chain.is_given):
        for key, value in options.items():
            is_set = re.search(rf"[:,]\s*{re.escape(key)}\b", text if key == SHARED_OPTION else parts[place])
            if key in step.estimator.options and not is_set:
                step.estimator.options[key].parse(str(value), f"'{OPTION_PREFIX}{key}'")
                parts[place] = f"{parts[place].strip()}{',' if ':' in parts[place] else ':'}{key}={value}"
    return "+".join(parts)


def _waveform(table: Table, folder: Path, **changes: Any) -> Waveform:
    source = table.get("waveform", DEFAULT_PRESET)
    if not isinstance(source, Mapping):
        source = table.text("waveform", DEFAULT_PRESET)
        name = source.partition(":")[0].lower()
        if name not in preset_names() and (".toml" in source.lower() or (folder / name).is_file()):
            source = folder / Path(source).expanduser()
    typed = {key: table.get(key) for key in ("bandwidth", "constellation", "symbols", "user") if key in table}
    return load_waveform(source, **changes | typed)


def _rate_and_length(table: Table) -> tuple[float | None, int | None]:
    return (
        table.number("rate", 1e-3, 1e3) if "rate" in table else None,
        table.integer("length", 1, MAX_BURST_SAMPLES) if "length" in table else None,
    )


def _sending(table: Table, setup: Setup, waveform: Waveform) -> Setup:
    rate_mbps, length = _rate_and_length(table)
    mode = waveform.mode(rate_mbps)
    layout = layout_for(waveform, mode, length or default_length(waveform, mode))
    pattern_bits(layout, 0, 0)  # refuses a burst too short for the test pattern
    if "symbols" in table and waveform.header and layout.length == longest_announced(waveform, mode):
        table.refuse(
            "symbols",
            f"is {table.get('symbols')}, more than a header can announce with {mode.constellation.name}; "
            f'give fewer, or waveform = "{waveform.name}:header=false"',
        )
    seed = table.integer("seed", 0, MAX_SEED, 0)
    return replace(setup, waveform=waveform.description, rate_mbps=mode.rate_mbps, length=layout.length, seed=seed)


def _simulation(table: Table, setup: Setup, folder: Path) -> Setup:
    sync = table.choice("sync", get_args(Sync), "ideal")
    # Ideal synchronisation works on the waveform's own samples, with no pulse to shape and find again.
    waveform = _waveform(table, folder, oversampling=1 if sync == "ideal" else None)
    setup = _sending(table, setup, waveform)
    given = {key: table.get(key) for key in AIR_KEYS if key in table}
    given |= {key: parse_hz(value, key) for key, value in given.items() if key.endswith("_hz")}
    if "speed_mps" in table:
        speed_mps = table.number("speed_mps", 0, 1e5)
        given["channel"] = with_option(table.text("channel", Air.channel), "speed_mps", speed_mps)
    given["snr_db"] = _snr_db(table, setup.layout)
    air = Air(**given)
    if sync == "ideal":
        air = replace(air, cfo_hz=0.0, clock_ppm=0.0, phase_noise_hz=0.0, settling_hz=None, settling_s=Air.settling_s)
    AirStream(air, waveform.sample_rate_hz, bandwidth_hz=waveform.bandwidth_hz)  # refuses too long or fast a channel
    if setup.taps > waveform.n_used:
        table.refuse(OPTION_PREFIX + SHARED_OPTION, f"is {setup.taps}; give at most the {waveform.n_used} carriers")
    setup = replace(
        setup,
        air=air,
        sync=sync,
        ambiguity=table.choice("ambiguity", get_args(Ambiguity), "pilots"),
        theory=table.flag("theory", False),
        random_training=table.flag("random_training", False),
        others_db=table.number("others_db", -300, 60) if "others_db" in table else None,
    )
    _check_extras(table, setup, waveform)
    return setup


def _check_extras(table: Table, setup: Setup, waveform: Waveform) -> None:
    """The settings that only some simulations can have."""
    has_others, is_trained = setup.others_db is not None, setup.layout.is_training.any()
    for key, is_used in (("random_training", setup.random_training), ("others_db", has_others)):
        if is_used and setup.sync != "ideal":
            table.refuse(key, 'needs sync = "ideal"; set that, or remove it')
    for key, is_used in (("random_training", setup.random_training), ("theory", setup.theory)):
        if is_used and not is_trained:
            table.refuse(key, f"needs training symbols, and waveform {waveform.name} has none; remove it")
    if setup.theory and not setup.taps:
        table.refuse("theory", f"needs the channel's length; give {OPTION_PREFIX}{SHARED_OPTION}")
    if has_others and waveform.users == 1:
        table.refuse("others_db", f'needs other users, and waveform {waveform.name} has none; try waveform = "mc-cdma"')
    for user in range(waveform.users if has_others else 0):
        load_waveform(waveform, user=user)  # refuses a comb that the chips do not fit


def _snr_db(table: Table, layout: Layout) -> float | None:
    """Es is the energy of a data cell, and Eb that of a bit before the code. Guards and pilots cost neither."""
    key = next((key for key in SNR_KEYS if key in table), None)
    if key is None or table.get(key) == math.inf:
        return None
    if isinstance(table.get(key), str):
        table.refuse(
            key, f'is {table.get(key)!r}; give a number, a list such as [0, 10] or a range such as "0..30 by 5"'
        )
    level_db = table.number(key, -80, 250)
    if key == "ebn0_db":
        bits_per_cell = len(layout.data.order) / len(layout.data.rows) / layout.waveform.chips
        level_db += decibels(bits_per_cell * float(Fraction(layout.mode.code_rate)))
    return level_db if key == "snr_db" else level_db + decibels(mean_power(layout) / layout.waveform.scale**2)


def _recording(table: Table, setup: Setup, folder: Path) -> Setup:
    def hertz(key: str) -> float | None:
        return parse_hz(table.get(key), key) if key in table else None

    def text(key: str) -> str | None:
        return table.text(key) if key in table else None

    path = Path(table.get("recording"))
    reference = folder / Path(table.text("reference")).expanduser() if "reference" in table else None
    q_file = folder / Path(table.text("q_file")).expanduser() if "q_file" in table else None
    options = SourceOptions(
        format=text("format"),
        sample_rate_hz=hertz("sample_rate"),
        variable=text("variable"),
        iq_channel=table.integer("iq_channel", 0, 1 << 16) if "iq_channel" in table else None,
        time_axis=text("time_axis"),
        skip_bytes=table.integer("skip_bytes", 0, 1 << 40) if "skip_bytes" in table else 0,
        carrier_hz=hertz("carrier"),
        q_file=str(q_file) if q_file else None,
    )
    rate_mbps, length = _rate_and_length(table)
    rx_settings = RxSettings(
        str(path),
        waveform=_waveform(table, folder).description if "waveform" in table else None,
        bandwidth_hz=hertz("bandwidth"),
        rate_mbps=rate_mbps,
        length=length,
        seed=table.integer("seed", 0, MAX_SEED) if "seed" in table else None,
        options=options,
        shift_hz=hertz("shift") or 0.0,
        swap_iq=table.flag("swap_iq", False),
        station=text("station"),
        reference=reference and str(reference),
        use_truth=setup.truth,
    )
    # A SigMF recording is two files. None is read here, since they may be huge.
    inputs = [each for file in (path, q_file, reference) if file for each in (file, file.with_suffix(".sigmf-data"))]
    stamps = {
        str(file): f"{file.stat().st_size} bytes at {file.stat().st_mtime_ns}" for file in inputs if file.exists()
    }
    return replace(setup, rx_settings=rx_settings, files={**setup.files, **stamps})


def _radio(table: Table, setup: Setup, folder: Path) -> Setup:
    sender = check_uri(table.text("radio"))
    profile = folder / Path(table.text("profile")).expanduser() if "profile" in table else None
    radio = radio_settings("rx", profile, table.entries.get("frequency"), table.entries.get("rx_gain"))
    if radio.frequency_hz is None:
        table.refuse("frequency", 'is missing; give one such as "2.437G", or a profile that has one')
    if "tx_gain_db" not in table and profile is None:
        table.refuse("tx_gain_db", 'is missing; give the gains to step through, such as "-60..-30 by 10"')
    waveform = _waveform(table, folder, bandwidth=radio.sample_rate_hz)
    setup = _sending(table, setup, waveform)
    # Snapshots are never stale, and each is counted by itself.
    snapshots = replace(
        radio,
        tx_gain_db=table.number("tx_gain_db", -89.75, 0, radio.tx_gain_db),
        sample_rate_hz=waveform.sample_rate_hz,
        buffer_samples=max(radio.buffer_samples, buffer_for(transmitter_for(setup))),
        cyclic=True,
        continuous=False,
    )
    rx_settings = RxSettings(
        check_uri(table.text("rx_radio", sender)),
        waveform=setup.waveform,
        bandwidth_hz=waveform.bandwidth_hz,
        rate_mbps=None if waveform.header else setup.rate_mbps,
        length=None if waveform.header else setup.length,
        seed=setup.seed,
        radio=snapshots,
    )
    return replace(setup, rx_settings=rx_settings, transmitter=sender)
