import configparser
import ipaddress
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from virtual_pluto import power_db, take, tone, virtual_pluto

from testbed.common.errors import UsageError
from testbed.radio.pluto.settings import RadioSettings, load_profile, offset_warning, radio_settings
from testbed.radio.pluto.sink import PlutoSink
from testbed.radio.pluto.source import PlutoSource

CONFIGS = Path(__file__).parents[3] / "firmware_configs"
PROFILES = sorted((CONFIGS / "profiles").glob("*.toml"))
TEXT = """# 2,4 GHz im Hörsaal
version = 1
frequency = "2437 MHz"
bandwidth = 10e6
[tx]
gain = "-20.5 dB"
cyclic = false
[rx]
gain = "Fast attack"
buffer_samples = 4096
xo_correction = 39_999_000
"""
MEANT = RadioSettings(
    2.437e9, 1e7, tx_gain_db=-20.5, cyclic=False, gain_mode="fast_attack", buffer_samples=4096,
    rx_xo_correction_hz=39_999_000,
)  # fmt: skip


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("profiles") / "radio.toml"

    def load(text):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_profile(path)

    return load


@pytest.mark.parametrize("path", PROFILES, ids=lambda path: path.stem)
def test_every_shipped_profile_carries_a_signal_unclipped(path):
    settings = load_profile(path)
    assert settings.tx_gain_db <= -25
    with (
        virtual_pluto(wide="5g8" in path.name) as emulator,
        PlutoSink(emulator.uri, settings) as sink,
        PlutoSource(emulator.uri, settings) as source,
    ):
        sink.write(tone())
        first, second = take(source, 2)
    assert -36 < power_db(first.samples) < -15
    assert second.gap == ("continuous" not in path.name)
    assert path.name in (CONFIGS / "README.md").read_text()


def test_a_low_rate_profile_is_shipped():
    assert min(load_profile(path).sample_rate_hz for path in PROFILES) == 4e6


def test_the_two_radios_get_their_own_subnets_and_names():
    networks, names = set(), set()
    for radio in ("first", "second"):
        config = configparser.ConfigParser()
        config.read(CONFIGS / radio / "config.txt")
        values = config["NETWORK"]
        network = ipaddress.ip_network(f"{values['ipaddr']}/{values['netmask']}", strict=False)
        assert ipaddress.ip_address(values["ipaddr_host"]) in network
        networks.add(network)
        names.add(values["hostname"])
    assert len(networks) == len(names) == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_profile_reads_as_any_editor_saves_it(load, encoding, line_end):
    assert load(TEXT.replace("\n", line_end).replace("[rx]", "[RX]").encode(encoding)) == MEANT


def test_flags_override_the_profile_at_their_own_end_only():
    path = CONFIGS / "profiles" / "cable-loopback.toml"
    tx, rx = radio_settings("tx", path, "915M", "-12", cyclic=False), radio_settings("rx", path, gain="12dB")
    assert (tx.frequency_hz, tx.tx_gain_db, tx.rx_gain_db, tx.cyclic) == (915e6, -12, 30, False)
    assert (rx.frequency_hz, rx.tx_gain_db, rx.rx_gain_db) == (2.437e9, -30, 12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 2\nnew_key = 1", "upgrade testbed"),
        ("version = 0", "version must lie"),
        ("frequncy = 1e9", "did you mean 'frequency'"),
        ("frequency = 2437", "give the unit"),
        ("frequency = '2,437 GHz'", "cannot read"),
        ("frequency = nan", "cannot read"),
        ("gain = 3", r"under \[tx\] or \[rx\]"),
        ("[rx]\nfrequency = 1e9", "move it above"),
        ("rx = 3", "must be a table"),
        ("[tx]\ngain = 10", "not dBm"),
        ("[tx]\ngain = '-10 dBm'", "as decibels"),
        ("[tx]\ngain = true", "as decibels"),
        ("[tx]\ncyclic = 'no'", "true or false"),
        ("[rx]\ngain = 'slow'", "gain mode"),
        ("[rx]\nbuffer_samples = 4194306", "between 1024 and 4194304"),
        ("[rx]\nbuffer_samples = 4097", "even"),
        ("[rx]\nbuffer_samples = 4096.5", "whole number"),
        ("timeout_s = 0", "timeout_s must lie"),
    ],
)
def test_a_wrong_profile_names_the_cause(load, text, message):
    with pytest.raises(UsageError, match=f"radio.toml: .*{message}"):
        load(text)


KEYS = st.sampled_from(
    "version frequency bandwidth rf_bandwidth timeout_s reconnect_s tx rx tx.gain tx.backoff_db tx.cyclic "  # noqa: SIM905
    "tx.xo_correction rx.gain rx.buffer_samples rx.continuous rx.quadrature_tracking rx.xo_correction".split()
)
VALUES = st.one_of(
    st.integers().map(str),
    st.floats().map(repr),
    st.sampled_from(["true", "[]", "[1]", "{}", "{a=1}", "1979-05-27", "'auto'", "'1e999'", "''", "9" * 400]),
    st.text("0123456789.,-+eEkMGHzdB ", max_size=8).map(repr),
)


@given(st.dictionaries(KEYS, VALUES, max_size=3))
def test_any_values_give_safe_settings_or_a_message(load, table):
    try:
        settings = load("\n".join(f"{key} = {value}" for key, value in table.items()))
    except UsageError as error:
        assert "radio.toml" in str(error) and "\n" not in str(error)
    else:
        assert settings.tx_gain_db <= 0 <= settings.backoff_db
        assert 0 < settings.buffer_samples <= 1 << 22


@given(st.integers(0, len(TEXT)), st.integers(0, 4), st.binary(max_size=4))
def test_a_damaged_profile_never_gives_another_error(load, at, n_cut, junk):
    data = TEXT.encode()
    with suppress(UsageError):
        assert load(data[:at] + junk + data[at + n_cut :]).tx_gain_db <= 0


@given(st.integers(70_000, 6_000_000), st.sampled_from([("e3", 1), (" kHz", 1), ("M", 1e3), (" ghz", 1e6)]))
def test_a_frequency_reads_the_same_in_any_unit(load, khz, unit):
    assert load(f"frequency = '{khz / unit[1]}{unit[0]}'").frequency_hz == pytest.approx(1e3 * khz, abs=1e-3)


def test_an_offset_out_of_reach_is_warned_of():
    assert offset_warning(2.437e9, reach_hz=20e6 / 32) is None
    assert "290 kHz" in offset_warning(5.8e9, reach_hz=5e6 / 32)
