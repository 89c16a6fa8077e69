"""Frames a second, the longest stall, and memory of the real window at 1366x768 with six estimators.

    python benchmarks/dashboard.py                # each layout, live and in a replay; about three minutes
    python benchmarks/dashboard.py --minutes 10   # memory, with the layouts taking turns
    python benchmarks/dashboard.py --gigabytes 4  # the Signal panel on a temporary file of that size

A frame is a repaint of the magnitude plot with a burst that it has not shown before. The signal layout has no such
plot, and its live picture changes only four times a second, so there the view is zoomed without pause and a frame is a
repaint with a new span. A stall is the time between two ticks of a 5 ms timer in the window's thread, the change of
layout included. CPU times are that thread's, and depend little on other load.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from PyQt5.QtCore import QEvent, QEventLoop, QObject, Qt, QTimer

from testbed.cli import demo
from testbed.dashboard.application import shorten_pauses, start_qt, why_no_display
from testbed.dashboard.layouts import LAYOUTS
from testbed.dashboard.window import Window
from testbed.estimators.plugins import load_plugin
from testbed.iq.zeromq import free_address
from testbed.link.remote.controls import MAX_SPEED, Play, SetEstimators
from testbed.link.rx_settings import RxSettings

ESTIMATORS = (*demo.ESTIMATORS, "lmmse")
# 48 bursts a second, on a clock so slow that simulating the air leaves two cores room for the window.
TX_FLAGS = [
    *("--bandwidth", "2M", "--rate", "12", "--length", "500", "--gap", "17.2ms", "--seed", "1", "--quiet"),
    *("--channel", "hiperlan2-e:doppler_hz=0.12", "--snr", "15", "--cfo", "11k", "--clock-ppm", "2"),
]
SLOW_PLUGIN = """
import time

from testbed.estimators.model import Estimate
from testbed.estimators.registry import estimator


@estimator("slow")
def slow(observation):
    until_s = time.monotonic() + 3
    while time.monotonic() < until_s:
        pass
    return Estimate(observation.grid[0])
"""


class Meter(QObject):
    def __init__(self, window):
        super().__init__()
        self.window, self.n_frames, self._painted = window, 0, None
        self.signal = window.workspace.docks["signal"].panel
        for panel in (window.workspace.docks["magnitude"].panel, self.signal):
            panel.view.viewport().installEventFilter(self)
        self._zooming = QTimer(self)
        self._zooming.timeout.connect(self._zoom)

    def eventFilter(self, watched, event):
        if event.type() == QEvent.Paint:
            shown = self.signal.pixels if self.signal.isVisible() else self.window.scene.burst
            self.n_frames += shown is not self._painted
            self._painted = shown
        return False

    def _zoom(self):
        """In and out every four seconds, by a factor of 30."""
        if overview := self.signal.sight.overview:
            share = 0.9 * 30 ** -abs(math.sin(math.pi * time.monotonic() / 4))
            self.signal.sight.zoom(overview.stop_s - share * (overview.stop_s - overview.first_s), overview.stop_s)
            self.signal.stale = True

    def show_layout(self, name, zooming=False):
        """Once the meter runs."""
        QTimer.singleShot(20, lambda: self.window.workspace.show_layout(name))
        self.signal.reset_axes()
        self._zooming.start(10) if zooming else self._zooming.stop()

    def run_until(self, is_done):
        """The longest stall, by the clock and in CPU time."""
        loop, timer, last, longest = QEventLoop(), QTimer(), clocks(), np.zeros(2)

        def tick():
            nonlocal last, longest
            now = clocks()
            last, longest = now, np.maximum(longest, now - last)
            if is_done() or self.window.connection.error:
                loop.quit()

        timer.setTimerType(Qt.PreciseTimer)
        timer.timeout.connect(tick)
        timer.start(5)
        loop.exec()
        timer.stop()
        if self.window.connection.error:
            raise self.window.connection.error
        return longest

    def run_for(self, seconds):
        until_s = time.monotonic() + seconds
        return self.run_until(lambda: time.monotonic() > until_s)

    def warm_up(self):
        self.run_until(lambda: len(self.window.scene.results()) == len(ESTIMATORS))
        self.run_for(3)

    def measure(self, label, seconds):
        self.n_frames, began = 0, clocks()
        stall_s, stall_cpu_s = self.run_for(seconds)
        passed_s, cpu_s = clocks() - began
        print(
            f"{label:<26}{self.n_frames / passed_s:9.1f}{1e3 * cpu_s / max(self.n_frames, 1):14.1f}"
            f"{1e3 * stall_s:10.0f}{1e3 * stall_cpu_s:14.0f}",
            flush=True,
        )


def clocks():
    return np.array([time.monotonic(), time.thread_time()])


def resident_mb(pid):
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def every_layout(meter, source, seconds):
    for name in LAYOUTS:
        meter.show_layout(name, zooming=name == "signal")
        meter.measure(f"{source}, {name}", seconds)


def live(meter, seconds):
    print(f"{'':<26} frames/s  CPU ms/frame  stall ms  stall CPU ms")
    every_layout(meter, "live", seconds)
    meter.show_layout("signal")
    meter.measure("live, signal, not zoomed", seconds)
    meter.show_layout("compare")
    meter.window.send(SetEstimators((*ESTIMATORS[:-1], "slow")))
    meter.measure("live, slow estimator", seconds)


@contextmanager
def child_process(arguments):
    with subprocess.Popen([sys.executable, "-P", "-m", "testbed", *arguments]) as process:
        try:
            yield process
        finally:
            process.kill()


def replay(meter, recording, seconds):
    window = meter.window
    window.commands.close.trigger()
    with child_process(["tx", "--to", str(recording), *TX_FLAGS, "--bursts", "200"]) as writer:
        writer.wait()
    window.listen(RxSettings(recording, estimators=ESTIMATORS))
    meter.run_until(lambda: window.scene.session)
    window.send(Play(playing=True, loop=True, speed=MAX_SPEED))
    meter.warm_up()
    every_layout(meter, "replay", seconds)


def memory(meter, minutes):
    print("minute  window MB  receiver MB   frames")
    for minute in range(minutes + 1):
        for name in LAYOUTS if minute else ():
            meter.show_layout(name)
            meter.run_for(60 / len(LAYOUTS))
        pids = os.getpid(), meter.window.connection.worker.process.pid
        print(f"{minute:6d}{resident_mb(pids[0]):11.1f}{resident_mb(pids[1]):13.1f}{meter.n_frames:9d}", flush=True)


def large_file(meter, folder, gigabytes):
    """Faint noise with one pulse of 20 µs, which a sketch is bound to miss."""
    path, window, signal = folder / "large.cf32", meter.window, meter.signal
    noise = 1e-3 * np.random.default_rng(1).standard_normal(2_000_000, np.float32)
    n_pieces = math.ceil(gigabytes * 1e9 / noise.nbytes)
    pulse = round(0.9 * n_pieces * len(noise) / 2) + 12_345
    with path.open("wb") as file:
        for _ in range(n_pieces):
            file.write(noise)
        file.seek(8 * pulse)
        file.write(np.full(400, 0.1, np.complex64))
        file.flush()
        os.fsync(file.fileno())
        if hasattr(os, "posix_fadvise"):  # so that it is read from the disk
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def report(label, is_done):
        stall_s, _ = meter.run_until(is_done)
        share = signal.pixels.share_read if signal.pixels else 0
        memory_mb = resident_mb(window.connection.worker.process.pid)
        print(
            f"{label:<22}{time.monotonic() - began_s:8.1f}{share:9.2%}{1e3 * stall_s:10.0f}{memory_mb:13.0f}",
            flush=True,
        )

    print(f"{path.stat().st_size / 1e9:.1f} GB{'':<15} seconds     read  stall ms  receiver MB")
    meter.show_layout("signal")
    began_s = time.monotonic()
    window.listen(RxSettings(path))
    report("receiver started", lambda: window.scene.session)
    report("sketch on show", lambda: signal.pixels)
    signal.sight.zoom(pulse / 20e6 - 1e-3, pulse / 20e6 + 1e-3)
    report("zoomed to 2 ms", lambda: signal.pixels.share_read == 1)
    signal.reset_axes()
    report("zoomed out", lambda: signal.pixels.edges_s[0] == 0)
    report("every sample read", lambda: signal.pixels.share_read == 1)
    pixels = signal.pixels
    print(f"the pulse of -20 dBFS at {pulse / 20e6:.3f} s shows as {pixels.peak_db.max():.1f} dBFS", end=" ")
    print(f"at {pixels.times_s[pixels.peak_db.argmax()]:.3f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=15, help="of each measurement of speed")
    parser.add_argument("--minutes", type=int, help="follow memory for so long instead (Linux)")
    parser.add_argument("--gigabytes", type=float, help="open a file of this size instead (Linux)")
    arguments = parser.parse_args()
    application = start_qt(offscreen=why_no_display() is not None)
    with tempfile.TemporaryDirectory() as name:
        folder, address = Path(name), free_address()
        (folder / "slow.py").write_text(SLOW_PLUGIN)
        load_plugin(folder / "slow.py")
        window = Window(folder)
        shorten_pauses()
        window.show()
        print(f"Qt platform {application.platformName()}, pixel ratio {window.devicePixelRatioF():g}")
        meter = Meter(window)
        try:
            if arguments.gigabytes:
                large_file(meter, folder, arguments.gigabytes)
                return
            with child_process(["tx", "--to", address, *TX_FLAGS]):
                window.listen(RxSettings(address, estimators=ESTIMATORS))
                meter.warm_up()
                if arguments.minutes:
                    memory(meter, arguments.minutes)
                    return
                live(meter, arguments.seconds)
            replay(meter, folder / "bursts.sigmf-data", arguments.seconds)
        finally:
            window.close()


if __name__ == "__main__":
    main()
