"""Addresses, libraries and the errors of opening. Only the emulator is ever reached; all else is mocked."""

import errno
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from virtual_pluto import radio, virtual_pluto, written

from testbed.common.errors import TestbedError, UsageError
from testbed.radio.pluto import library
from testbed.radio.pluto.power import switch_off
from testbed.radio.pluto.radio import Radio
from testbed.radio.pluto.sink import PlutoSink
from testbed.radio.pluto.source import PlutoSource
from testbed.radio.pluto.uri import check_uri

OPENERS = [lambda uri: PlutoSink(uri, radio()), lambda uri: PlutoSource(uri, radio()), switch_off, Radio]


@pytest.mark.parametrize(
    "uri",
    ["", " ", "ip:", "IP: ", "ip::30431", "ip:::", "ip:[]", "ip:\0", "ip:a:0", "ip:a:65536", "ip:a b", "ip:é", "usb:",
     "usb:1", "local:", "xml:pluto.xml", "pluto"],
)  # fmt: skip
def test_a_vague_address_never_reaches_libiio(fake_iio, uri):
    for opener in OPENERS:
        with pytest.raises(UsageError, match=r"write (ip|usb):"):
            opener(uri)
    fake_iio.Context.assert_not_called()


@pytest.mark.parametrize("uri", ["ip:127.0.0.1", "ip:localhost:1234", "ip:::1", "ip:[::1]:30431", "usb:1.2.5"])
def test_an_exact_address_passes(uri):
    assert check_uri(uri) == check_uri(f" {uri[:2].upper()}{uri[2:]} ") == uri


@pytest.mark.parametrize("opener", [PlutoSink, PlutoSource])
def test_no_radio_is_opened_without_a_frequency(fake_iio, opener):
    with pytest.raises(UsageError, match="--frequency"):
        opener("ip:127.0.0.1:1", radio(frequency_hz=None))
    fake_iio.Context.assert_not_called()


@pytest.mark.parametrize(
    ("platform", "uri", "number", "advice"),
    [
        ("linux", "usb:1.2.5", errno.EBUSY, "give both the radio's ip: address"),
        ("linux", "usb:1.2.5", errno.EACCES, "udev rule"),
        ("win32", "usb:1.2.5", errno.EACCES, "USB drivers"),
        ("darwin", "usb:1.2.5", errno.EACCES, "close other programs"),
        ("linux", "usb:1.2.5", errno.ENODEV, "cable"),
        ("linux", "usb:1.2.5", errno.EIO, "weak USB power; .* second USB socket"),
        ("linux", "ip:::1", errno.ETIMEDOUT, "USB power.* boot$"),
        ("darwin", "ip:::1", errno.ETIMEDOUT, "usb_ethernet_mode = ncm"),
        ("win32", "ip:::1", errno.ETIMEDOUT, "USB drivers"),
    ],
)
def test_errors_of_opening_name_the_fix_for_this_system(fake_iio, monkeypatch, platform, uri, number, advice):
    monkeypatch.setattr("testbed.radio.pluto.faults.sys", Mock(platform=platform))
    fake_iio.Context.side_effect = OSError(number, "from libiio")
    with pytest.raises(TestbedError, match=advice):
        PlutoSource(uri, radio())
    fake_iio.Context.assert_called_once_with(uri)


def test_another_kind_of_device_is_refused(fake_iio):
    fake_iio.Context = Mock(return_value=Mock(find_device=lambda name: None))
    with pytest.raises(TestbedError, match="is not a Pluto"):
        Radio("usb:1.2.5")


@pytest.mark.parametrize(
    ("platform", "binding", "c_library", "message"),
    [
        ("linux", "0.25", "1.x", "pylibiio 0.25 and libiio 1.x; install libiio 0.x .*apt.* beside 1.x$"),
        ("linux", "1.0", "0.24", "pylibiio 1.0 and libiio 0.24; pip install .*<1"),
        ("linux", "1.0", "1.x", "install libiio 0.x .*, and pip install .*<1"),
        ("linux", "0.25", None, "no libiio; .*apt install libiio0"),
        ("linux", None, "0.24", "no pylibiio .*; pip install"),
        ("linux", "0.25", "0.24", "undefined symbol.*--force-reinstall"),
        ("darwin", "0.25", "1.x", "macOS package.* in place of 1.x"),
        ("win32", "0.25", None, "Windows installer"),
    ],
)
def test_a_library_that_does_not_load_names_both_versions_and_the_fix(
    monkeypatch, platform, binding, c_library, message
):
    failing = Mock(side_effect=AttributeError("undefined symbol"))
    monkeypatch.setattr(library, "importlib", SimpleNamespace(import_module=failing))
    monkeypatch.setattr(library, "sys", SimpleNamespace(platform=platform, modules={"iio": None}))
    monkeypatch.setattr(library, "package_version", lambda name: binding)
    monkeypatch.setattr(library, "c_library_version", lambda: c_library)
    with pytest.raises(TestbedError, match=message):
        library.load_libraries()


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's names for libraries")
def test_libiio_0_is_loaded_although_the_system_offers_1_first(emulator):
    """The maths library stands in for libiio 1.x: it loads, and lacks the functions of 0.x."""
    script = f"""
import ctypes.util
find = ctypes.util.find_library
offer = ctypes.util.find_library = lambda name: find("m" if name == "iio" else name)
from testbed.radio.pluto.radio import Radio
with Radio({emulator.uri!r}, 60) as radio:
    assert radio.number("xo_correction") == 40e6 and ctypes.util.find_library is offer
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr


def test_the_c_library_is_identified_without_the_binding():
    library.load_libraries()
    assert library.c_library_version() == "{}.{}".format(*sys.modules["iio"].version)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frequency_hz": 5.8e9}, "325 MHz to 3.8 GHz.*how to widen"),
        ({"sample_rate_hz": 80e6}, "521 kHz to 61.44 MHz"),
        ({"sample_rate_hz": 500e3}, "521 kHz to 61.44 MHz"),
        ({"rf_bandwidth_hz": 60e6}, "rf_bandwidth 60 MHz is outside"),
        ({"tx_xo_correction_hz": 41e6, "rx_xo_correction_hz": 41e6}, "39992000 to 40008000"),
    ],
)
def test_what_the_device_cannot_do_is_refused_before_anything_changes(changes, message):
    with virtual_pluto() as emulator:
        for opener in (PlutoSink, PlutoSource):
            with pytest.raises(UsageError, match=message):
                opener(emulator.uri, radio(**changes))
        assert written(emulator) == []


def test_gains_are_checked_against_the_band():
    with virtual_pluto(wide=True) as emulator:
        PlutoSource(emulator.uri, radio(rx_gain_db=70)).close()
        with pytest.raises(UsageError, match="-10 to 62 dB"):
            PlutoSource(emulator.uri, radio(rx_gain_db=70, frequency_hz=5.8e9))
        with pytest.raises(UsageError, match=r"-89\.75 to 0 dB"):
            PlutoSink(emulator.uri, radio(tx_gain_db=-95))


def test_a_silently_clamped_filter_is_reported():
    with virtual_pluto() as emulator, PlutoSource(emulator.uri, radio(sample_rate_hz=40e6)) as source:
        assert any("limits its analogue filter to 20 MHz" in note for note in source.info.notes)
