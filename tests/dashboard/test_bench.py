"""Two uses of the window from start to end: a lesson on the simulated link, and a link on one virtual Pluto."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from dashboard_helpers import PATIENCE_S, confirm, dialog, open_dialogs, panel, type_into, wait_until
from PyQt5.QtCore import Qt
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QTextBrowser
from virtual_pluto import setting, virtual_pluto

from testbed.dashboard import demo_scenes
from testbed.dashboard.panels.scores import COLUMNS
from testbed.dashboard.steering import Steering
from testbed.dashboard.widgets import figure
from testbed.iq.zeromq import free_address
from testbed.link.reception import Reception
from testbed.link.remote.child import Child
from testbed.link.remote.radio_sender import RadioSender, Transmission
from testbed.link.rx_settings import RxSettings
from testbed.link.simulation import SimulatedTransmitter, Simulation
from testbed.radio.emulator import attributes
from testbed.scoring.scorer import Scorer

ON_AIR = """
import sys, time
from pathlib import Path
from testbed.dashboard.application import start_qt
application = start_qt(offscreen=True)
from testbed.dashboard.forms import Form
from testbed.dashboard.window import Window
window = Window(Path())
window.commands.transmit.trigger()
form = window.findChild(Form)
for key, text in {"radio": sys.argv[1], "frequency": "2.437G", "bandwidth": "1M", "listen": "no"}.items():
    form.fields.edits[key].setText(text)
form.submit()
while window.on_air.sign.text() != "ON AIR":
    time.sleep(0.02)
    application.processEvents()
print("on air", flush=True)
application.exec()
"""


def choose_scene(window, chosen):
    (action,) = (action for action, scene in window.commands.scenes.items() if scene is chosen)
    action.trigger()


def steer(strip, key, text):
    choice = strip.choices[key]
    if choice.isEditable():
        type_into(choice.lineEdit(), text, enter=True)
    else:
        choice.textActivated.emit(text)


def wait_for_link(window, words, n_bursts=4):
    """Until bursts of a link so described are on show and scored."""
    scene = window.scene

    def has_come():
        standings = scene.standings()
        is_scored = len(standings) == len(scene.status.estimators) and all(
            s.bursts >= n_bursts for s in standings.values()
        )
        return words in scene.status.description and scene.results() and not scene.is_stale and is_scored

    wait_until(has_come)
    return scene.standings()


def check_against_the_receiver(window):
    """Record while the window runs, freeze it on a recorded burst, and give that recording to a receiver of our own."""
    scene = window.scene
    window.commands.record.trigger()
    path = wait_until(lambda: scene.status.recording)
    heard = scene.status.counts["fcs_ok"]
    wait_until(lambda: scene.status.counts["fcs_ok"] > heard + 8)
    older = scene.burst
    wait_until(lambda: scene.burst is not older and scene.results())
    window.commands.freeze.trigger()
    window.commands.record.trigger()
    wait_until(lambda: not scene.status.recording)
    shown, snr_text = scene.burst, panel(window, "link").figures["snr_db"].text()
    assert snr_text == figure(shown.snr_db, "dB")
    with Reception(RxSettings(path)) as reception:
        bursts = []
        while not reception.ended:
            bursts += reception.step()
    alike = (burst for burst in bursts if burst.number == shown.number)  # a radio repeats its numbers
    own = Scorer(list(shown.results)).scored(min(alike, key=lambda burst: abs(burst.snr_db - shown.snr_db)))
    assert shown.snr_db == pytest.approx(own.snr_db, abs=0.05)
    for text, result in shown.results.items():
        score = own.scores[text]
        assert (result.nmse_db, result.evm_db) == pytest.approx((score.nmse_db, score.evm_db), abs=0.1)
        caption = panel(window, "constellations").squares[text].caption
        assert number_in(caption.split()[1]) == pytest.approx(score.weighted_evm_db, abs=0.15)
        grid = panel(window, "scores").grid
        (row,) = (row for row in range(grid.rowCount()) if grid.item(row, 0).text() == text)
        assert number_in(grid.item(row, list(COLUMNS).index("nmse")).text()) == pytest.approx(score.nmse_db, abs=0.15)
    window.commands.freeze.trigger()


def number_in(text):
    return float(text.replace("−", "-").lstrip("<≤≈ "))


def check_the_live_signal(window):
    """Bursts are marked where the power is high, and a frozen picture can be zoomed while the link runs on."""
    scene, signal = window.scene, panel(window, "signal")

    def inner_rows():
        first_s, stop_s = signal.sight.span_s
        return signal.sight.frames.rows[signal.sight.rows_between(20e6 * first_s, 20e6 * stop_s)][2:-2]

    wait_until(lambda: signal.sight.overview and len(inner_rows()))
    window.commands.freeze.trigger()
    wait_until(lambda: "held" in signal.remark.text())
    held, row = signal.sight.overview, inner_rows()[-1]
    first_s, stop_s = row["start"] / 20e6, (row["start"] + row["n_samples"]) / 20e6
    heard = scene.status.counts["fcs_ok"]
    wait_until(lambda: scene.status.counts["fcs_ok"] > heard + 4)
    signal.sight.zoom(first_s - 1e-4, stop_s + 1e-4)
    wait_until(lambda: signal.sight.pictures[-1].column_s < held.column_s / 4 and not signal.stale)
    pixels = panel(window, "signal").pixels
    loud_s = pixels.times_s[pixels.mean_db > np.median(pixels.mean_db) - 8]
    assert signal.sight.overview is held and loud_s[[0, -1]] == pytest.approx([first_s, stop_s], abs=3e-6)
    window.commands.freeze.trigger()
    signal.reset_axes()
    wait_until(lambda: signal.sight.overview is not held and "newest" in signal.remark.text())


def test_a_lesson_on_blind_estimation_and_zero_padding(window):
    scene = window.scene
    choose_scene(window, demo_scenes.BLIND)
    standings = wait_for_link(window, "1500 bytes")
    assert standings["csc"].nmse_db < standings["ls-dft"].nmse_db - 12
    assert window.steering.text.isVisible() and window.legend.reference_name.text() == "true channel"
    marks = [chip.mark.text() for chip in window.legend.chips.values()]
    assert marks == ["trained", "trained", "semi-blind", "blind"]
    check_against_the_receiver(window)
    check_the_live_signal(window)

    window.steering.slider.setValue(35)
    louder = wait_for_link(window, "snr_db 35")
    assert louder["ls"].nmse_db == pytest.approx(standings["ls"].nmse_db - 20, abs=1.5)  # no old burst is among them
    steer(window.steering, "null", "40")
    assert "carrier 40" in window.banner.label.text() and window.steering.choices["null"].currentText() == "none"

    choose_scene(window, demo_scenes.NULL_PREFIX)
    wait_for_link(window, "null on carrier 10")
    truth = panel(window, "magnitude").plots[0].drawn["reference"]
    assert truth.x[truth.y.argmin()] == 10
    rows = scene.history.channel_db[np.isfinite(scene.history.channel_db).any(axis=1)]
    assert set(truth.x[rows.argmin(axis=1)]) == {10}  # the scene before has left the plots over time
    phases = panel(window, "phase").plots[0].drawn
    assert set(truth.x) - set(phases["ls-dft"].x) == {10}
    assert np.abs(phases["ls-dft"].y - phases["reference"].y).max() < 20
    assert all("plain" in cell.caption for cell in panel(window, "constellations").squares.values())
    steer(window.steering, "waveform", "wifi-zp")
    steer(window.steering, "equaliser", "mmse")
    assert window.steering.simulator.simulation == demo_scenes.NULL_PADDING.simulation
    wait_until(lambda: "wifi-zp" in window.header.facts.text() and "mmse" in window.header.facts.text())
    wait_until(lambda: "ls-dft" in scene.results() and scene.results()["ls-dft"].evm_db < -15)
    assert not window.banner.isVisible() and scene.status.estimators == demo_scenes.NULL_PREFIX.estimators

    window.commands.explain.trigger()
    assert "semi-blind" in dialog(window).findChild(QTextBrowser).toPlainText()
    sender = window.steering.simulator
    window.commands.close.trigger()
    wait_until(lambda: sender.has_ended)
    assert sender.error is None and not window.steering.isVisible()
    wait_until(lambda: window.legend.reference_name.text() == "reference")  # the next source may have no truth


def test_every_control_of_the_strip(qtbot, monkeypatch):
    """With no process behind it. What cannot be simulated is refused, and the control goes back."""
    monkeypatch.setattr(Child, "__init__", lambda *_: None)
    monkeypatch.setattr(Child, "order", lambda *_: None)
    complaints = []
    qtbot.addWidget(strip := Steering(complaints.append))
    strip.start(demo_scenes.WALKING)
    for key, text, words in [
        ("snr_db", "loud", "number of dB"),
        ("snr_db", "nan", "number of dB"),
        ("channel", "hiperlan2-z", "no such model"),
        ("speed_mps", "-1", "from 0"),
        ("null", "1.5", "a carrier"),
        ("interferer", "radar", "tone"),
        ("length", "9999", "4095"),
        ("waveform", "absent.toml", "absent.toml"),
    ]:
        before = strip.choices[key].currentText()
        steer(strip, key, text)
        assert words in complaints[-1] and strip.choices[key].currentText() == before
    assert strip.simulator.simulation == demo_scenes.WALKING.simulation

    steer(strip, "interferer", "Bluetooth -3 dB")
    steer(strip, "constellation", "16qam")
    steer(strip, "speed_mps", "3 m/s")
    sent = SimulatedTransmitter(strip.simulator.simulation)
    assert (sent.mode.rate_mbps, sent.air.air.bluetooth_db) == (24, -3)
    assert sent.air.air.profile.doppler_hz == pytest.approx(52, abs=0.1)  # at 5.2 GHz
    for key, text in {"channel": "awgn", "waveform": "wifi-zp", "equaliser": "fast"}.items():
        steer(strip, key, text)
    steer(strip, "waveform", "comb")  # which takes the constellation, and neither an equaliser nor a speed
    assert strip.simulator.simulation == Simulation(
        "comb", None, None, "16qam", 4000, "awgn", None, 25, None, "bluetooth", -3
    )


def test_a_link_on_one_radio(window):
    scene, on_air = window.scene, window.on_air
    with virtual_pluto() as emulator:
        window.commands.transmit.trigger()
        form = dialog(window)
        assert form.fields.values()["radio"] == form.fields.values()["frequency"] == ""
        type_into(form.fields.edits["radio"], emulator.uri, enter=True)
        assert "frequency" in form.error.text() and on_air.radio is None
        for key, text in {"frequency": "2.437G", "bandwidth": "1M", "rate": "24", "length": "300"}.items():
            type_into(form.fields.edits[key], text)
        confirm(form)
        wait_until(lambda: scene.burst and scene.burst.fcs_ok and scene.results())
        assert on_air.isVisible() and on_air.sign.text() == "ON AIR" and window.windowTitle().startswith("ON AIR")
        assert (scene.burst.rate_mbps, scene.burst.length) == (24, 300) and not open_dialogs(window)
        assert setting(emulator, attributes.TX_GAIN) == -30 and not window.commands.transmit.isEnabled()
        for label in (window.header.source, window.header.facts):
            assert label.fontMetrics().horizontalAdvance(label.text()) <= label.width()
        check_against_the_receiver(window)

        level_dbfs, last_frame = scene.burst.level_dbfs, scene.frame
        type_into(on_air.gain, "3", enter=True)
        wait_until(lambda: "full power" in on_air.facts.text())
        type_into(on_air.gain, "-36", enter=True)
        wait_until(lambda: scene.burst.level_dbfs == pytest.approx(level_dbfs - 6, abs=0.5))
        wait_until(lambda: scene.scoreboard.coverage.first > last_frame and scene.standings())

        type_into(window.header.frequency, "900M", enter=True)
        wait_until(lambda: scene.is_stale and not scene.standings())
        assert {line.opacity() for line in panel(window, "magnitude").plots[0]._lines.values()} == {0.3}
        assert panel(window, "waterfall").image.opacity() == 0.3
        assert panel(window, "scores").grid.item(0, list(COLUMNS).index("nmse")).text() == "–"
        QTest.mouseClick(on_air.button, Qt.LeftButton)
        wait_until(lambda: not on_air.isVisible())
        assert emulator.radio.quiet and "ON AIR" not in window.windowTitle()
        worker = window.connection.worker
        window.attach(free_address())
        wait_until(lambda: not window.commands.transmit.isEnabled())
        worker.process.wait(PATIENCE_S)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
def test_a_killed_window_leaves_the_radio_quiet():
    with virtual_pluto() as emulator:
        command = [sys.executable, "-c", ON_AIR, emulator.uri]
        with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as process:
            try:
                assert process.stdout.readline() == b"on air\n" and not emulator.radio.quiet
            finally:
                os.killpg(process.pid, signal.SIGKILL)
        wait_until(lambda: emulator.radio.quiet)


def test_a_killed_transmitter_is_silenced_by_its_window(qapp):
    with virtual_pluto() as emulator:
        sender = RadioSender(Transmission(emulator.uri, 2.437e9, -30, "wifi", 1e6))
        wait_until(lambda: sender.is_on_air)
        sender.process.kill()
        wait_until(lambda: sender.has_ended)
        assert emulator.radio.quiet and "switched off" in str(sender.error)
