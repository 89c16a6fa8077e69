"""The window on files that need help, on a receiver elsewhere, and on a virtual radio."""

import signal

import numpy as np
import pytest
from dashboard_helpers import (
    PATIENCE_S,
    click,
    confirm,
    dialog,
    drop,
    panel,
    press,
    running,
    shown_window,
    type_into,
    wait_until,
)
from PyQt5.QtCore import QSettings, Qt
from virtual_pluto import setting, virtual_pluto

from testbed.dashboard.layouts import LAYOUTS
from testbed.dashboard.theme import DARK, LIGHT
from testbed.iq.zeromq import free_address
from testbed.radio.emulator import attributes

PLUGIN = """
from testbed.estimators.model import Estimate
from testbed.estimators.registry import estimator

@estimator("unity")
def unity(observation):
    return Estimate(observation.grid[0] * 0 + 1)
"""


def test_a_dropped_file_is_asked_about_only_as_far_as_needed(window, recording, tmp_path):
    samples = np.fromfile(recording, np.complex64)
    (1j * samples.conj()).tofile(path := tmp_path / "mirrored.bin")
    drop(window, path)
    form = dialog(window)
    assert form.fields.values() == {"format": "cf32_le"}
    confirm(form)

    wait_until(lambda: "--swap-iq" in window.banner.label.text())
    click(window.banner, window.commands.reading)
    form = dialog(window)
    type_into(form.fields.edits["sample-rate"], "fast")
    confirm(form)
    assert "cannot read 'fast'" in form.error.text()
    type_into(form.fields.edits["sample-rate"], "20 MS/s")
    type_into(form.fields.edits["swap-iq"], "yes")
    confirm(form)
    wait_until(lambda: window.scene.burst and window.scene.burst.fcs_ok)
    wait_until(lambda: not window.banner.isVisible())
    assert not window.header.badge.isVisible()

    window.connection.worker.process.kill()
    wait_until(lambda: "stopped unexpectedly" in window.banner.label.text())
    assert window.pages.currentWidget() is window.plots and not window.commands.play.isEnabled()
    path.write_bytes(b"")
    click(window.banner, window.commands.restart)
    wait_until(lambda: "is empty" in window.banner.label.text())
    assert window.pages.currentWidget() is window.welcome


def test_the_window_outlives_a_receiver_and_finds_the_next(window, tmp_path):
    samples, results, scene = free_address(), free_address(), window.scene
    (tmp_path / "plugin.py").write_text(PLUGIN)
    (folder := tmp_path / "theirs").mkdir()
    rx = "rx", samples, "--publish", results, "--plugin", tmp_path / "plugin.py", "--record-folder", folder
    window.commands.attach.trigger()
    type_into(dialog(window).fields.edits["address"], results, enter=True)
    wait_until(lambda: window.waiting.heading.text() == "Waiting for a receiver")

    with running("tx", "--to", samples, "--bandwidth", "100k", "--length", 60, "--gap", "150ms", "--snr", 25):
        with running(*rx, "-e", "ls") as receiver:
            wait_until(lambda: "ls" in scene.results())
            assert not window.transport.isVisible()
            press(window, Qt.Key_A)
            editor = dialog(window)
            editor.starts.setCurrentItem(*editor.starts.findItems("unity", Qt.MatchExactly))
            confirm(editor)
            wait_until(lambda: "unity" in scene.results())
            assert panel(window, "magnitude").plots[0].drawn["unity"].y == pytest.approx(np.zeros(52))

            press(window, Qt.Key_F)
            frozen, heard = scene.burst, scene.status.counts["fcs_ok"]
            press(window, Qt.Key_R)
            wait_until(lambda: scene.status.recorded_bytes and scene.status.counts["fcs_ok"] > heard + 1)
            assert scene.burst is frozen
            press(window, Qt.Key_F)
            wait_until(lambda: scene.burst is not frozen)

            receiver.send_signal(signal.SIGKILL)
            wait_until(lambda: "has gone" in window.banner.label.text())
            assert scene.burst and not window.commands.record.isEnabled()
            assert len(list(folder.glob("*.sigmf-meta"))) == 1 and not list(tmp_path.glob("*.sigmf-meta"))
        with running(*rx, "-e", "ls-dft"):
            wait_until(lambda: "ls-dft" in scene.results())
            wait_until(lambda: not window.banner.isVisible() and window.commands.record.isEnabled())


def test_a_radio_is_tuned_from_the_window(window):
    with virtual_pluto() as emulator:
        window.commands.listen.trigger()
        form = dialog(window)
        for key, text in {"address": emulator.uri, "frequency": "2.437G", "gain": "auto", "bandwidth": "1M"}.items():
            type_into(form.fields.edits[key], text)
        confirm(form)
        header = window.header
        wait_until(lambda: header.frequency.isVisible() and header.frequency.text() == "2.437 GHz")
        wait_until(lambda: "chose a gain" in window.footer.activity.text())
        type_into(header.frequency, "2412 MHz", enter=True)
        type_into(header.gain, "22", enter=True)
        wait_until(lambda: (header.frequency.text(), header.gain.text()) == ("2.412 GHz", "22.0 dB"))
        assert setting(emulator, attributes.RX_LO) == pytest.approx(2.412e9, abs=10)
        assert setting(emulator, attributes.RX_GAIN) == 22
        wait_until(lambda: "chose a gain" not in window.footer.activity.text())
        restarted = window.connection
        press(window, Qt.Key_F5)
        wait_until(lambda: window.connection is not restarted and window.scene.session)
        assert (window.scene.status.frequency_hz, window.scene.status.gain_db) == (2.412e9, 22)
        type_into(header.gain, "auto", enter=True)
        wait_until(
            lambda: f"chose a gain of {setting(emulator, attributes.RX_GAIN):g}" in window.footer.activity.text()
        )
        assert window.habits.radio == emulator.uri

        type_into(header.frequency, "50G", enter=True)
        assert "50 GHz" in wait_until(window.banner.label.text)
        click(window, window.banner.dismiss)
        wait_until(lambda: "No preamble was found" in window.banner.label.text())  # nothing is being sent
        assert panel(window, "spectrum").plots[0].drawn
        assert panel(window, "link").figures["level_dbfs"].text().endswith("dBFS")
        worker = window.connection.worker
        window.commands.close.trigger()
        assert worker.process.wait(PATIENCE_S) == 0


def test_layout_theme_estimators_and_radio_are_remembered(qtbot, tmp_path):
    def settings():
        return QSettings(str(tmp_path / "dashboard.ini"), QSettings.IniFormat)

    with shown_window(tmp_path, settings()) as window:
        assert window.scene.theme is DARK
        press(window, Qt.Key_T)
        window.habits.estimators, window.habits.radio = ("csc+pd:steps=1,taps=4", "gone"), "ip:127.0.0.1:1"
        window.pages.setCurrentWidget(window.plots)
        window.workspace.draw()
        window.workspace.docks["phase"].toggleViewAction().trigger()
        press(window, Qt.Key_F4)
        window.workspace.draw()
        window.workspace.docks["scores"].toggleViewAction().trigger()
        window.workspace.docks["link"].enlarge.trigger()  # which is not part of the layout
    with shown_window(tmp_path, settings()) as window:
        docks = window.workspace.docks
        assert window.scene.theme is LIGHT
        assert window.habits.estimators == ("csc+pd:steps=1,taps=4",)  # the other's plug-in is not loaded
        window.commands.listen.trigger()
        form = dialog(window)
        assert form.fields.values()["address"] == "ip:127.0.0.1:1"
        assert form.focusWidget() is form.fields.edits["frequency"]
        form.reject()
        for name, changed in (("link", "scores"), ("compare", "phase")):
            assert window.commands.layouts[name].isChecked()
            usual = {kind.key for kind in LAYOUTS[name].panels}
            assert {key for key, dock in docks.items() if not dock.isHidden()} == usual ^ {changed}
            press(window, Qt.Key_F2)
        window.commands.reset_layout.trigger()
        assert not docks["phase"].isHidden()

    (tmp_path / "damaged.ini").write_text("[General]\nlayout=@ByteArray(junk)\ngeometry=7\ntheme=pink\n")
    with shown_window(tmp_path, QSettings(str(tmp_path / "damaged.ini"), QSettings.IniFormat)) as window:
        assert window.scene.theme is DARK and not window.workspace.docks["phase"].isHidden()
