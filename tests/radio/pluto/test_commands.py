"""`doctor`, `radio`, `emulate` and the radio flags of `tx` and `rx`. Only the emulator is ever reached."""

import re
import subprocess
import sys
from unittest.mock import Mock

import pytest
from virtual_pluto import radio, setting, tone, virtual_pluto, written

from testbed.cli import doctor
from testbed.common.errors import TestbedError
from testbed.radio.emulator import attributes
from testbed.radio.emulator.description import BUILT_IN
from testbed.radio.pluto.checkup import Finding, judge_throughput
from testbed.radio.pluto.power import switch_off
from testbed.radio.pluto.sink import PlutoSink


@pytest.fixture
def quick_doctor(monkeypatch):
    monkeypatch.setattr(doctor, "check_qt", lambda: Finding("ok", "Qt", "not tried"))
    monkeypatch.setattr("testbed.radio.pluto.checkup.THROUGHPUT_S", 0.05)


@pytest.mark.parametrize("uri", ["ip:", "usb:", "IP: ", "local:"])
@pytest.mark.parametrize(
    "words",
    ["tx --frequency 1G --to", "rx --frequency 1G", "doctor", "radio off", "radio on", "radio selftest --frequency 1G",
     "radio gain --frequency 1G", "radio calibrate --frequency 1G usb:1.2.5"],
)  # fmt: skip
def test_every_command_refuses_a_vague_address(fake_iio, command, words, uri):
    assert "; write " in command(*words.split(), uri, status=2)
    fake_iio.Context.assert_not_called()


@pytest.mark.parametrize("words", ["tx --to", "rx", "radio gain", "radio selftest", "radio calibrate usb:1.3.5"])
def test_every_command_demands_a_frequency(fake_iio, command, words):
    assert "--frequency" in command(*words.split(), "usb:1.2.5", status=2)
    fake_iio.Context.assert_not_called()


def test_flags_reach_the_radio(emulator, command):
    output = command("rx", emulator.uri, "--frequency", "915 MHz", "--bandwidth", "5M", "--gain", 12, "--seconds", 0.01)
    assert "at 5 MHz on 915 MHz" in output
    for file, value in ((attributes.RX_LO, 915e6), (attributes.RATE, 5e6), (attributes.RX_GAIN, 12)):
        assert setting(emulator, file) == pytest.approx(value, rel=1e-8)
    output = command(
        "tx", "--to", emulator.uri, "--frequency", "1G", "--bandwidth", "10M", "--gain", -41, "--bursts", 1
    )
    assert re.search(r"1 GHz, 10 MS/s, gain -41 dB, one-shot, level -18\.\d dBFS, 0 samples clipped", output)
    assert (attributes.TX_GAIN, "-41.0") in emulator.radio.attributes.writes


@pytest.mark.parametrize("flags", ["--cyclic", "--one-shot"])
def test_tx_says_that_it_left_the_transmitter_off_after_an_error_too(emulator, command, monkeypatch, flags):
    def write_and_fail(sink, samples, write=PlutoSink.write):
        write(sink, samples)
        raise TestbedError("a fault")

    monkeypatch.setattr(PlutoSink, "write", write_and_fail)
    output = command("tx", "--to", emulator.uri, "--frequency", "1G", "--bursts", 1, flags, status=1)
    assert f"testbed radio on {emulator.uri}" in output and output.endswith("a fault\n") and emulator.radio.quiet


def test_the_doctor_tries_qt_and_libiio(command):
    assert re.fullmatch(r"ok +libiio +libiio 0\.\d+, pylibiio .*\n(ok|note) +Qt +Qt 5.*\n", command("doctor"))


@pytest.mark.parametrize("real", [False, True])
def test_the_doctor_describes_a_radio_and_changes_no_setting(request, quick_doctor, command, real):
    description = request.getfixturevalue("shared") / "pluto" / "pluto.xml" if real else None
    with virtual_pluto(description=description) as emulator:
        output = command("doctor", emulator.uri)
        assert written(emulator) == []
    assert ("Rev.C" in output) == real and "(simulated)" in output
    assert re.search(r"ok +firmware +v0\.3", output) and re.search(r"link +[\d.]+ MS/s", output)
    assert "transmit -89.75 to 0 dB" in output and f"`testbed radio off {emulator.uri}`" in output


GENUINE = "Analog Devices PlutoSDR Rev.C (Z7010-AD9363A)"


@pytest.mark.parametrize(
    ("model", "firmware", "advised"),
    [
        (GENUINE, "v0.31", True),
        (GENUINE, "v0.38", False),
        (GENUINE, "tezuka-v0.3.21", False),
        (GENUINE, "v0.31-4-g9ceb-dirty", False),
        (GENUINE, "v0.3.21", False),
        ("Analog Devices PlutoSDR Rev.C (Z7020-AD9361)", "v0.31", False),
        ("Analog Devices ANTSDR Rev.C (Z7020-AD9364)", "v0.31", False),
    ],
)
def test_flashing_is_advised_only_for_a_known_version_on_a_genuine_pluto(
    quick_doctor, command, tmp_path, model, firmware, advised
):
    path = tmp_path / "device.xml"
    path.write_text(BUILT_IN.read_text().replace("Virtual PlutoSDR (Z7010-AD9363A)", model))
    with virtual_pluto(description=path, firmware=firmware) as emulator:
        [line] = [line for line in command("doctor", emulator.uri).splitlines() if line[6:14] == "firmware"]
    assert ("pluto.frm" in line) == advised
    assert line.startswith("ok") == (firmware == "v0.38") and ("brick" in line) == (firmware != "v0.38")
    assert not advised or "only if this is a genuine ADALM-Pluto" in line


def test_the_doctor_reports_what_other_programs_left(quick_doctor, emulator, command):
    for file, text in ((attributes.RX_RATE, "3840000"), (attributes.CALIBRATION_MODE, "manual_tx_quad")):
        emulator.radio.attributes.write(file, text)
    switch_off(emulator.uri, 60)
    output = command("doctor", emulator.uri)
    assert re.search("note +FPGA .*factor of 8", output) and re.search("note +calibration .*radio on", output)
    assert re.search("transmitter +off.*radio on", output) and "all that the radio samples" in output


def test_the_doctor_names_the_fix_for_a_radio_that_is_gone(quick_doctor, emulator, command):
    emulator.close()
    assert re.search("fault radio .*connection refused; check that", command("doctor", emulator.uri, status=1))


def test_the_doctor_goes_on_without_libiio(quick_doctor, fake_iio, command, monkeypatch):
    monkeypatch.setattr("testbed.radio.pluto.checkup.load_libraries", Mock(side_effect=TestbedError("install it")))
    assert re.fullmatch("fault libiio +install it.*\nok +Qt.*\n", command("doctor", "usb:1.2.5", status=1))


def test_files_work_without_libiio(tmp_path):
    script = """
import sys
sys.modules["iio"] = sys.modules["adi"] = None
from testbed.cli.main import run
assert run(["tx", "--to", "a.cf32", "--bursts", "2"]) == run(["rx", "a.cf32"]) == 0
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0 and re.search("FCS good +2", done.stderr), done.stderr


@pytest.mark.parametrize(
    ("status", "printed", "fix"),
    [
        (1, "ImportError: libGL.so.1: cannot open shared object file", "apt install libgl1"),
        (-6, 'could not connect to display :9\nCould not load the Qt platform plugin "xcb"', "check DISPLAY"),
        (-6, 'Could not load the Qt platform plugin "xcb" in "" even though it was found.', "libdbus-1-3"),
        (0, "5.15.14 0.14.0 offscreen 0", "fonts-dejavu-core"),
    ],
)
def test_each_fault_of_qt_has_its_fix(monkeypatch, status, printed, fix):
    monkeypatch.setattr(subprocess, "run", Mock(return_value=Mock(returncode=status, stdout=printed, stderr=printed)))
    finding = doctor.check_qt()
    assert finding.verdict == "fault" and fix in finding.text


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_only_linux_is_told_to_use_apt(monkeypatch, platform):
    monkeypatch.setattr(doctor, "sys", Mock(platform=platform))
    for status, printed in ((1, "ImportError: DLL load failed"), (0, "5.15.14 0.14.0 offscreen 0")):
        done = Mock(returncode=status, stdout=printed, stderr=printed)
        monkeypatch.setattr(subprocess, "run", Mock(return_value=done))
        assert "apt" not in doctor.check_qt().text


@pytest.mark.parametrize(
    ("samples_per_s", "rate_hz", "verdict", "text"),
    [
        (2e6, 2e6, "ok", "all that"),
        (4.6e6, 20e6, "ok", "continuous up to 4 MS/s"),
        (2e6, 20e6, "note", "no unpowered hub"),
    ],
)
def test_throughput_is_judged_against_the_rate(samples_per_s, rate_hz, verdict, text):
    finding = judge_throughput(samples_per_s, rate_hz)
    assert finding.verdict == verdict and text in finding.text


def test_radio_gain_keeps_the_rate_of_a_transmitter_that_shares_the_radio(emulator, command):
    with PlutoSink(emulator.uri, radio(tx_gain_db=-10)) as sink:
        sink.write(tone())
        assert "use --gain 35 " in command("radio", "gain", emulator.uri, "--frequency", "2.437G")
        assert setting(emulator, attributes.RATE) == 4e6


def test_calibration_measures_the_offset_and_removes_it(command):
    ppm = -47.3

    def calibrate(*flags):
        output = command("radio", "calibrate", *emulator.uris, "--frequency", "2.437G", *flags)
        return float(re.search(r"offset (\S+) Hz", output)[1]), int(re.search(r"xo_correction = (\d+)", output)[1])

    with virtual_pluto(snr_db=15, channel="hiperlan2-a", radios=2, ppm=ppm) as emulator:
        offset_hz, correction = calibrate("--apply")
        assert offset_hz == pytest.approx(2437 * ppm, abs=10)
        assert correction == pytest.approx(40e6 - 40 * ppm, abs=1)
        assert not emulator.radios[1].attributes.calibrations
        assert abs(calibrate()[0]) < 61  # one hertz of the reference
        assert emulator.radio.quiet


def test_calibration_does_not_take_noise_for_a_tone(command):
    with virtual_pluto(snr_db=-50, radios=2) as emulator:
        assert "does not hear" in command("radio", "calibrate", *emulator.uris, "--frequency", "1G", status=1)
        assert emulator.radio.quiet
        assert "two radios" in command("radio", "calibrate", emulator.uri, emulator.uri, "--frequency", "1G", status=2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--fault stal@3", "did you mean 'stall'"), ("--channel awgm", "awgn"), ("--doppler 50", "does not fade")],
)
def test_emulate_refuses_wrong_flags(command, flags, message):
    assert message in command("emulate", "--port", 0, *flags.split(), status=2)


def test_a_payload_goes_out_once(emulator, command, tmp_path):
    (tmp_path / "note").write_bytes(bytes(5000))
    output = command(
        "tx", "--to", emulator.uri, "--frequency", "2.437G", "--payload", tmp_path / "note", "--length", 1004
    )
    assert "5 bursts sent" in output
