"""`testbed radio selftest` passes on the virtual Pluto, and names each fault that is put into it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from virtual_pluto import radio, setting, tone, virtual_pluto, written

from testbed.radio.emulator import attributes, device
from testbed.radio.emulator.emulator import Fault
from testbed.radio.pluto import cable_checks, loopback_checks
from testbed.radio.pluto.clock_check import ClockCheck
from testbed.radio.pluto.sink import PlutoSink


@pytest.fixture
def selftest(command, tmp_path, monkeypatch):
    """Runs it on short buffers, faster than real time. Returns {topic: text} of the faults in its report."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "patient.toml").write_text("timeout_s = 60")
    for name, value in (("BLOCK_SAMPLES", 8192), ("RAMP_SAMPLES", 100_002), ("MAX_BUFFER_SAMPLES", 1 << 16)):
        monkeypatch.setattr(loopback_checks, name, value)
    monkeypatch.setattr(loopback_checks, "LINK_S", 0.01)
    monkeypatch.setattr(cable_checks, "N_SAMPLES", 8192)
    monkeypatch.setattr("testbed.radio.pluto.checkup.THROUGHPUT_SAMPLES", 8192)
    monkeypatch.setattr("testbed.radio.pluto.tuning.SETTLE_S", 0)

    def selftest(emulator, *flags, status=1):
        emulator.radio.clock.paced = False
        words = "radio", "selftest", emulator.uri, "--frequency", "915M", "--profile", "patient.toml", *flags
        selftest.output = command(*words, status=status)
        reports = [path.read_text() for path in tmp_path.glob("*.txt")]
        return dict(re.findall(r"^fault (\S+) +(.*)", "".join(reports), re.MULTILINE))

    return selftest


@pytest.mark.parametrize("real", [False, True], ids=["built-in", "real"])
def test_it_passes_and_leaves_the_radio_quiet(request, selftest, tmp_path, real):
    description = request.getfixturevalue("shared") / "pluto" / "pluto.xml" if real else None
    with virtual_pluto(description=description) as emulator:
        assert selftest(emulator, "--cable", status=0) == {}
        assert emulator.radio.quiet and setting(emulator, attributes.LOOPBACK) == 0
        assert {round(hz, -3) for hz in emulator.radio.attributes.calibrations} == {915e6}
    [path] = tmp_path.glob("selftest-*.txt")
    report = path.read_text()
    assert re.findall(r"^ok +(\S+)", report, re.MULTILINE)[4:] == [
        "settings", *loopback_checks.CHECKS, *cable_checks.CHECKS, "off"
    ]  # fmt: skip
    assert re.search(r"0 and 0 in a steady stream, 1 and \d+ after a pause, 1 and \d+ after a second reader", report)
    assert "(simulated)" in report and report.endswith("passed\n") and "testbed radio on" in selftest.output


def test_without_a_cable_the_gain_is_never_raised(selftest, emulator):
    selftest(emulator, status=0)
    assert {text for file, text in emulator.radio.attributes.writes if file == attributes.TX_GAIN} == {"-89.75"}


def changing(name, change):
    """A fault that passes what a method of the virtual radio returns through `change`."""

    def inject(radio, monkeypatch):
        method = getattr(radio, name)
        monkeypatch.setattr(radio, name, lambda: change(method()))

    return inject


def ignoring(file, value=None):
    """A setting that takes no writes of this value, or none at all."""

    def inject(radio, monkeypatch):
        write = radio.attributes.write
        monkeypatch.setattr(
            radio.attributes,
            "write",
            lambda to, text: None if to == file and value in (None, text) else write(to, text),
        )

    return inject


def sending(change):
    """A fault that changes the words of each buffer to send, given whether it is cyclic."""

    def inject(radio, monkeypatch):
        write = radio.write
        monkeypatch.setattr(radio, "write", lambda words: write(change(words, radio._cyclic)))

    return inject


def stuck_factor(radio, monkeypatch):
    radio.attributes.write(attributes.RX_RATE, "3840000")
    ignoring(attributes.RX_RATE)(radio, monkeypatch)


def stuck_tone(radio, monkeypatch):
    for key, value in (("scale", "0.1"), ("raw", "1")):
        file = attributes.DAC, attributes.TONES[0] + key
        radio.attributes.write(file, value)
        ignoring(file)(radio, monkeypatch)


def stuck_cycle(radio, monkeypatch):
    first = {}  # of each kind and length
    sending(lambda words, cyclic: first.setdefault((cyclic, len(words)), words))(radio, monkeypatch)


def slow_clock(radio, monkeypatch):
    tuning = radio._tuning
    monkeypatch.setattr(radio, "_tuning", lambda *where: replace(tuning(*where), rate_hz=0.97 * tuning(*where).rate_hz))


def slow_link(radio, monkeypatch):
    monkeypatch.setattr(device, "LINK_SAMPLES_PER_S", 1e6)


def blind_driver(radio, monkeypatch):
    monkeypatch.setattr(ClockCheck, "add", lambda self, arrived_s: [False])


def radiating(amplitude):
    return changing("_emission", lambda emission: replace(emission, amplitude=amplitude(emission.amplitude)))


def lacking_a_sample(n_samples):
    def change(counts):
        return np.vstack([np.delete(counts, 99, axis=0), counts[-1:]]) if len(counts) == n_samples else counts

    return changing("read", change)


@pytest.mark.parametrize(
    ("inject", "topics", "text"),
    [
        (ignoring(attributes.CALIBRATION_MODE), "settings", "cannot hold them back"),
        (ignoring(attributes.TX_LO), "settings", "tuned to 2.45 GHz"),
        (stuck_factor, "settings", "250 kS/s, not 2 MS/s"),
        (ignoring(attributes.TX_POWERDOWN), "settings off", "did not go quiet"),
        (changing("read", lambda counts: counts >> 1), "scale", "times 0.5 "),
        (changing("read", lambda counts: counts << 4), "scale", "not what was sent"),
        (changing("read", lambda counts: counts[:, ::-1]), "scale", "swapped"),
        (changing("read", lambda counts: counts | 1), "scale", "changed, by up to 1 "),
        (changing("read", np.zeros_like), "scale", "only zeros"),
        (sending(lambda words, cyclic: np.pad(words, [(0, 2 * cyclic), (0, 0)])), "cyclic gaps snapshots", "repeat"),
        (stuck_cycle, "cyclic", "does not replace"),
        (sending(lambda words, cyclic: words if cyclic else words[:-100]), "one-shot", "0 came back whole"),
        (sending(lambda words, cyclic: words if cyclic else np.vstack([words, words])), "one-shot", "4 came back"),
        (stuck_tone, "one-shot silence", "still plays"),
        (slow_clock, "rate", "1.94"),
        (blind_driver, "gaps", r"after a pause, \d+ samples were lost"),
        (lacking_a_sample(8192), "gaps", "inside a buffer"),
        (lacking_a_sample(1 << 16), "snapshots", "broken in 2 places"),
        (slow_link, "gaps link", "unpowered hub"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_digital_fault_is_named(selftest, emulator, monkeypatch, inject, topics, text):
    inject(emulator.radio, monkeypatch)
    faults = selftest(emulator)
    assert list(faults) == topics.split() and re.search(text, str(faults)), faults
    assert re.search(rf"faults?: {', '.join(faults)}; the report is in selftest-", selftest.output)


@pytest.mark.parametrize(
    ("inject", "topic", "text"),
    [
        (radiating(lambda amplitude: 0), "cable", "no tone arrives"),
        (radiating(lambda amplitude: 1e5 * amplitude), "cable", "put an attenuator"),
        (changing("read", lambda counts: counts[:, ::-1]), "cable", "at -1.562.* MHz .* mirrored"),
        (radiating(lambda amplitude: 8 * (amplitude > 0)), "gains", "10 dB less tx gain lowers the tone by -?0.0"),
        (radiating(lambda amplitude: amplitude or 100), "quiet", "oscillator is still on air"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_fault_that_needs_the_cable_is_named(selftest, emulator, monkeypatch, inject, topic, text):
    monkeypatch.setattr(loopback_checks, "CHECKS", {})
    inject(emulator.radio, monkeypatch)
    faults = selftest(emulator, "--cable")
    assert list(faults) == [topic] and re.search(text, faults[topic]), faults


@pytest.mark.parametrize(("kind", "text"), [("power", "weak USB power"), ("drop", "emulate")])
def test_a_failing_link_ends_it_with_a_report_and_a_quiet_radio(selftest, kind, text):
    with virtual_pluto(faults=[Fault(kind, 4)]) as emulator:
        faults = selftest(emulator, "--cable")
        assert setting(emulator, attributes.TX_POWERDOWN) and not setting(emulator, attributes.LOOPBACK)
    assert list(faults) == ["cyclic"] and text in faults["cyclic"]
    assert "not tried, because of the fault in cyclic" in selftest.output


def test_ctrl_c_leaves_a_report_and_a_quiet_radio(selftest, emulator, monkeypatch, tmp_path):
    def interrupt(radio, settings):
        assert emulator.radio.on_air().startswith("a cyclic buffer")
        raise KeyboardInterrupt

    monkeypatch.setattr(loopback_checks, "CHECKS", {})
    monkeypatch.setitem(cable_checks.CHECKS, "gains", interrupt)
    selftest(emulator, "--cable", "--report", "a.txt", status=130)
    assert emulator.radio.quiet and (tmp_path / "a.txt").read_text().endswith("\ninterrupted\n")


def test_it_leaves_a_running_transmitter_alone(selftest, emulator):
    with PlutoSink(emulator.uri, radio()) as sink:
        sink.write(tone())
        written(emulator)
        assert "another program is transmitting" in selftest(emulator)["radio"]
        assert written(emulator) == []


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--gain -20", "--cable"),
        ("--frequency 5.8G", "outside"),
        ("--cable --gain -95", "outside"),
        ("--report patient.toml --force", "never overwritten"),
        ("--report .", "folder"),
    ],
)
def test_wrong_flags_change_nothing(selftest, emulator, tmp_path, flags, message):
    selftest(emulator, *flags.split(), status=2)
    assert message in selftest.output and written(emulator) == [] and not list(tmp_path.glob("*.txt"))
