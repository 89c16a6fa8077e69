"""Driving the real window as a user would, and a small recording to open in it."""

import sys
from contextlib import contextmanager
from dataclasses import replace

import forking
import waiting
from PyQt5.QtCore import QEvent, QMimeData, QPoint, Qt, QUrl
from PyQt5.QtGui import QDragEnterEvent, QDropEvent
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QApplication, QDialog, QDialogButtonBox, QLineEdit, QToolButton

from testbed.channel.air import Air
from testbed.dashboard.application import start_qt
from testbed.dashboard.layouts import LAYOUTS
from testbed.dashboard.window import Window
from testbed.iq.open import open_sink
from testbed.link.remote.controls import Play
from testbed.phy.catalogue import load_waveform
from testbed.transmitter.transmitter import Transmitter, TxSettings

N_BURSTS = 8
PATIENCE_S = waiting.PATIENCE_S


def write_recording(path, n_bursts=N_BURSTS, **changes):
    air = Air("hiperlan2-a", snr_db=22, cfo_hz=30e3)
    transmitter = Transmitter(TxSettings(load_waveform("wifi"), 12, 400, seed=3, gap_s=1e-4, air=air, redraw=True))
    with open_sink(path, replace(transmitter.info, **changes)) as sink:
        for samples in transmitter.blocks(n_bursts, sink.tag):
            sink.write(samples)
    return path


def wait_until(condition):
    return waiting.wait_until(condition, QApplication.processEvents)


@contextmanager
def shown_window(folder, settings=None):
    start_qt()
    window = Window(folder, settings)
    window.show()
    try:
        yield window
    finally:
        worker = window.connection and window.connection.worker
        window.close()
        window.deleteLater()
        # Only an event loop would delete it. Until then, each change of theme restyles every earlier test's window.
        QApplication.sendPostedEvents(None, QEvent.DeferredDelete)
        if worker:
            worker.process.wait(PATIENCE_S)


@contextmanager
def running(*arguments):
    with forking.Popen([sys.executable, "-m", "testbed", *map(str, arguments), "--quiet"]) as process:
        try:
            yield process
        finally:
            process.kill()


def panel(window, key):
    """Once the window's own timer has brought it up to date, in the first layout that has it."""
    dock = window.workspace.docks[key]
    if dock.isHidden():
        name = next(name for name, layout in LAYOUTS.items() if type(dock.panel) in layout.panels)
        window.commands.layouts[name].trigger()
    dock.raise_()
    revision = window.scene.revision
    wait_until(lambda: dock.drawn_revision >= revision and not dock.panel.stale)
    return dock.panel


def press(window, key):
    window.activateWindow()
    wait_until(window.isActiveWindow)
    QTest.keyClick(window, key)


def click(parent, action):
    (button,) = (button for button in parent.findChildren(QToolButton) if button.defaultAction() is action)
    wait_until(lambda: button.isVisible() and button.isEnabled())  # Qt shows a new widget in a later turn
    QTest.mouseClick(button, Qt.LeftButton)


def type_into(edit, text, enter=False):
    edit.selectAll()
    QTest.keyClicks(edit, text)
    if enter:
        QTest.keyClick(edit, Qt.Key_Return)


def open_dialogs(window):
    return [dialog for dialog in window.findChildren(QDialog) if dialog.isVisible()]


def dialog(window):
    return wait_until(lambda: open_dialogs(window))[0]


def confirm(shown):
    box = shown.findChild(QDialogButtonBox)
    (button,) = (button for button in box.buttons() if box.buttonRole(button) == QDialogButtonBox.AcceptRole)
    QTest.mouseClick(button, Qt.LeftButton)


def choose_file(window, path):
    chooser = dialog(window)
    chooser.findChild(QLineEdit, "fileNameEdit").setText(str(path))
    confirm(chooser)


def drop(window, path):
    data = QMimeData()
    data.setUrls([QUrl.fromLocalFile(str(path))])
    for kind in (QDragEnterEvent, QDropEvent):
        QApplication.sendEvent(window, kind(QPoint(300, 300), Qt.CopyAction, data, Qt.LeftButton, Qt.NoModifier))


def wait_for_controls(window):
    """Until the window shows a replay's state after all the controls sent so far. Their replies come sooner.

    A report holds all that has changed, so it is enough to see a change of speed that is asked for now.
    """
    for speed in (7, 10):
        window.send(Play(speed=speed))
        wait_until(lambda speed=speed: window.scene.status.playback.speed == speed)


def wait_for_burst(window, place):
    """Paused on it, with every estimator's result."""
    scene = window.scene
    wait_until(
        lambda: (
            scene.burst
            and scene.burst.position == place
            and not scene.status.playback.playing
            and tuple(scene.results()) == scene.status.estimators
        )
    )
