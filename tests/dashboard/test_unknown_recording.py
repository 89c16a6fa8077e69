"""The third use of the window from start to end: finding out what an unknown recording holds."""

import csv
import re

import numpy as np
import pytest
from dashboard_helpers import confirm, dialog, drop, panel, press, type_into, wait_for_burst, wait_until
from PyQt5.QtCore import QEvent, QPoint, QPointF, Qt
from PyQt5.QtGui import QMouseEvent, QWheelEvent
from PyQt5.QtTest import QTest
from PyQt5.QtWidgets import QApplication
from scipy.signal import resample

from testbed.dashboard.export import export_panel
from testbed.dashboard.widgets import figure
from testbed.iq.open import open_sink
from testbed.iq.stream import StreamInfo
from testbed.link.reception import Reception
from testbed.link.rx_settings import RxSettings
from testbed.phy.catalogue import load_waveform
from testbed.scoring.scoreboard import Scoreboard
from testbed.transmitter.transmitter import Transmitter, TxSettings

RATE_HZ, SHIFT_HZ = 60e6, 15e6
TONE_HZ, TONE_DBFS = -18.75e6, -40  # in the middle of a bin
SENT = [(100, 12, 200), (400, 24, 300), (700, 12, 100), (1000, 24, 500), (1300, 6, 60)]  # at µs, Mb/s, bytes
LENGTH_US = 1600


def duration_us(rate_mbps, length):
    """IEEE 802.11-2020, equation 17-29."""
    return 20 + 4 * np.ceil((22 + 8 * length) / (4 * rate_mbps))


def write_unknown(path):
    """Wi-Fi well off the centre of a wide band, beside a tone. The file tells only its sample rate."""
    narrow = np.zeros(20 * LENGTH_US, complex)
    for number, (start_us, rate_mbps, length) in enumerate(SENT):
        burst = Transmitter(TxSettings(load_waveform("wifi"), rate_mbps, length)).burst(number)
        narrow[20 * start_us :][: len(burst)] = burst
    turns = 2j * np.pi * np.arange(3 * len(narrow)) / RATE_HZ
    samples = resample(narrow, len(turns)) * np.exp(turns * SHIFT_HZ) + 10 ** (TONE_DBFS / 20) * np.exp(turns * TONE_HZ)
    samples += 0.01 * np.random.default_rng(5).standard_normal(2 * len(turns)).view(complex)
    with open_sink(path, StreamInfo(sample_rate_hz=RATE_HZ)) as sink:
        sink.write(samples.astype(np.complex64))
    return path


def place(signal, time_us, mhz=0):
    return signal.view.mapFromScene(signal.spectrogram.vb.mapViewToScene(QPointF(time_us, mhz)))


def drag(signal, start, end):
    viewport, left, none = signal.view.viewport(), Qt.LeftButton, Qt.NoButton
    for kind, point, button, held in (
        (QEvent.MouseMove, start, none, none),
        (QEvent.MouseButtonPress, start, left, left),
        (QEvent.MouseMove, end, none, left),
        (QEvent.MouseButtonRelease, end, left, none),
    ):
        QTest.qWait(15)  # pyqtgraph drops moves that come faster than 100 a second
        event = QMouseEvent(kind, point, viewport.mapToGlobal(point), button, held, Qt.NoModifier)
        QApplication.sendEvent(viewport, event)


def numbers(text):
    return [float(number) for number in re.findall(r"-?[\d.]+", text.replace("−", "-"))]


def column(frames, number):
    return [frames.model.index(row, number).data() for row in range(frames.model.rowCount())]


def test_finding_out_what_a_recording_holds(window, tmp_path):
    scene, path = window.scene, write_unknown(tmp_path / "unknown.sigmf-data")
    drop(window, path)
    wait_until(lambda: "Signal layout (F3)" in window.banner.label.text())
    press(window, Qt.Key_F3)
    signal = panel(window, "signal")
    wait_until(lambda: signal.remark.text() == "all samples read")
    assert not scene.n_listed and signal.spectrogram.getAxis("bottom").labelText == "Time in the file (ms)"
    assert signal.power.vb.sceneBoundingRect().left() == signal.spectrogram.vb.sceneBoundingRect().left()
    assert [line.value() for line in signal.band] == [-10, 10]  # so the receiver listens beside the signal

    # The tone lies where the axis says, in the picture itself, and the pointer reads off its density.
    image, top, bottom = signal.view.viewport().grab().toImage(), place(signal, 50, 29), place(signal, 50, -29)
    colours = np.array([image.pixelColor(top.x(), y).getRgb() for y in range(top.y(), bottom.y())])
    brightest = top.y() + np.argmax(colours[:, 1] - colours[:, 2])  # the yellowest, and not the white dashes
    assert brightest == pytest.approx(place(signal, 50, TONE_HZ / 1e6).y(), abs=2)
    export_panel(signal, scene, table := tmp_path / "signal.csv")
    rows = [row for row in csv.DictReader(table.read_text().splitlines()) if float(row["time_s"]) > 1.45e-3]
    tone_db = np.median([float(row["mean_dbfs_per_hz_at_-18750000_hz"]) for row in rows])
    assert tone_db == pytest.approx(TONE_DBFS - 10 * np.log10(1.5 * RATE_HZ / 256), abs=0.3)
    *_, density_db, mhz = numbers(signal.readings(signal.spectrogram, 50, TONE_HZ / 1e6))
    assert (density_db, mhz) == (pytest.approx(tone_db, abs=2), pytest.approx(TONE_HZ / 1e6, abs=0.06))

    # The cursors, dragged around the second burst, give its length, level and centre.
    signal.measure.trigger()
    panel(window, "signal").view.grab()
    (early, late), (low, high) = signal.cursors.times_us, signal.cursors.heights
    for start, end in [((early, 0), (400, 0)), ((late, 0), (524, 0))]:
        drag(signal, place(signal, *start), place(signal, *end))
    for start, end in [((50, high), (50, 23.3)), ((50, low), (50, 6.7))]:
        drag(signal, place(signal, *start), place(signal, *end))
    first_us, _, length_us, level_dbfs, _, _, width_mhz, centre_mhz = numbers(signal.readout.text())
    assert (first_us, length_us) == pytest.approx((400, duration_us(24, 300)), abs=3)
    assert (width_mhz, centre_mhz) == pytest.approx((16.6, 15), abs=0.8)
    press(window, Qt.Key_C)
    assert not signal.readout.isVisible()

    # With that shift it decodes, and the table holds what a receiver of our own finds.
    window.commands.reading.trigger()
    type_into((form := dialog(window)).fields.edits["shift"], f"{round(centre_mhz)}M")
    confirm(form)
    wait_for_burst(window, len(SENT) - 1)
    with Reception(RxSettings(path, shift_hz=SHIFT_HZ, estimators=scene.status.estimators)) as reception:
        bursts = []
        while not reception.ended:
            bursts += reception.step()
    frames = panel(window, "frames")
    assert [float(text) * 1e6 for text in column(frames, 1)] == pytest.approx([us for us, *_ in SENT], abs=1.01)
    assert list(zip(column(frames, 3), column(frames, 4), strict=True)) == [(f"{r} Mb/s", f"{n}") for _, r, n in SENT]
    assert column(frames, 6) == [figure(burst.snr_db) for burst in bursts] and set(column(frames, 7)) == {"good"}
    wait_until(lambda: signal.remark.text() == "all samples read")
    marked_us = np.concatenate([band.spans_us for band in panel(window, "signal").power.marks.bands])
    assert marked_us == pytest.approx(np.array([(us, us + duration_us(r, n)) for us, r, n in SENT]), abs=2)
    assert [line.value() for line in signal.band] == [5, 25]

    # A click selects a burst. The wheel zooms, and Z zooms to that burst.
    viewport = signal.view.viewport()
    QTest.mouseClick(viewport, Qt.LeftButton, pos=place(signal, 460))
    wait_for_burst(window, 1)
    figures = panel(window, "link").figures
    assert figures["snr_db"].text() == figure(bursts[1].snr_db, "dB")
    assert figures["level_dbfs"].text() == figure(bursts[1].level_dbfs, "dBFS")
    assert level_dbfs == pytest.approx(bursts[1].level_dbfs, abs=0.3)
    point = place(signal, 460)
    turn = QWheelEvent(
        point, viewport.mapToGlobal(point), QPoint(), QPoint(0, 600), Qt.NoButton, Qt.NoModifier, 0, False
    )
    QApplication.sendEvent(viewport, turn)
    assert 0 < panel(window, "signal").pixels.edges_s[0] < 460e-6 < signal.pixels.edges_s[-1] < 1e-3
    press(window, Qt.Key_Z)
    wait_until(lambda: signal.sight.pictures[-1].stop_s < 600e-6)
    pixels = panel(window, "signal").pixels
    loud_s = pixels.times_s[pixels.mean_db > level_dbfs - 10]
    assert loud_s[[0, -1]] == pytest.approx([400e-6, 524e-6], abs=5e-7)
    press(window, Qt.Key_End)  # and the zoomed view follows the selection
    wait_until(lambda: signal.pixels.edges_s[0] < 1300e-6 < signal.pixels.edges_s[-1])

    # A filter narrows the marks, the clicks and the scores.
    press(window, Qt.Key_0)
    type_into(frames.fields["rate_bps"], "24 Mb/s", enter=True)
    wait_until(lambda: scene.frames.filter and scene.scoreboard.is_complete and scene.standings()["ls"].bursts == 2)
    assert panel(window, "signal").sight.burst_at(150e-6, 0) is None and signal.sight.burst_at(1050e-6, 0) == 3
    assert [len(band.spans_us) for band in signal.power.marks.bands] == [0, 0, 3, 0, 2, 0, 0]
    scoreboard = Scoreboard()
    for burst in (bursts[1], bursts[3]):
        scoreboard.add(burst)
    names, rows = panel(window, "scores").table()
    shown = {row[names.index("estimator")]: row[names.index("run_nmse_db")] for row in rows}
    assert shown == pytest.approx({text: each.nmse_db for text, each in scoreboard.standings().items()}, abs=0.02)
    assert (window.width(), window.height()) == (1366, 768)
