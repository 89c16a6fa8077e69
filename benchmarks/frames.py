"""How the real window copes with very many frames: a long recording, and then a live stream.

    python benchmarks/frames.py                   # 100,000 frames, which take 600 MB of temporary space
    python benchmarks/frames.py --frames 300000 --minutes 5

Each step runs until the window has drawn its result. Stalls are measured as in dashboard.py.
"""

import argparse
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from dashboard import Meter, child_process, clocks, resident_mb

import testbed
from testbed.dashboard.application import shorten_pauses, start_qt, why_no_display
from testbed.dashboard.window import Window
from testbed.iq.zeromq import free_address
from testbed.link.remote.controls import SetFilter
from testbed.link.remote.frames import FrameFilter, Range
from testbed.link.rx_settings import RxSettings

ESTIMATORS = ("ls", "ls-dft")
DISTINCT_FRAMES = 1000
SCORED_FRAMES = 5000
SNR_COLUMN = 6
TX_FLAGS = ["--bandwidth", "1M", "--rate", "24", "--length", "40", "--gap", "1.3ms", "--snr", "25", "--quiet"]


def write_recording(path, n_frames):
    sent = testbed.transmit(bursts=DISTINCT_FRAMES, rate=24, length=40, gap_s=5e-6)
    samples = testbed.propagate(sent, testbed.Air("hiperlan2-a", snr_db=28), redraw=True).samples
    with path.open("wb") as file:
        for _ in range(-(-n_frames // DISTINCT_FRAMES)):
            samples.astype("<c8").tofile(file)


def replay(meter, path):
    window, scene = meter.window, meter.window.scene
    table = window.workspace.docks["frames"].panel

    def step(label, is_done):
        began = clocks()
        stall_s, stall_cpu_s = meter.run_until(is_done)
        print(f"{label:<28}{(clocks() - began)[0]:8.2f}{1e3 * stall_s:10.0f}{1e3 * stall_cpu_s:14.0f}", flush=True)

    def is_scored(wanted):
        return scene.scoreboard.is_complete and scene.scoreboard.coverage.filter == wanted

    window.listen(RxSettings(path, estimators=ESTIMATORS))
    meter.run_until(lambda: scene.burst)
    print(f"{'':<28} seconds  stall ms  stall CPU ms")
    table.sort_by(SNR_COLUMN)
    step("list, sorted by SNR", lambda: scene.timeline.searched == 1 and table.model.rowCount() == scene.n_listed)
    table.sort_by(SNR_COLUMN)
    step("sort the other way", lambda: not table.stale)
    window.send(SetFilter(wanted := FrameFilter(snr_db=Range(32, None))))
    step("filter the table", lambda: table.model.frames.filter == wanted)
    step(f"score the {table.model.rowCount():,} that pass", lambda: is_scored(wanted))
    window.send(SetFilter(FrameFilter()))
    step("drop the filter", lambda: not table.model.frames.filter)
    wanted_frames = min(scene.scoreboard.coverage.n_passed + SCORED_FRAMES, scene.n_listed)
    step(f"score {SCORED_FRAMES:,} more", lambda: scene.scoreboard.coverage.n_passed >= wanted_frames)


def live(meter, minutes):
    window, address = meter.window, free_address()
    with child_process(["tx", "--to", address, *TX_FLAGS]):
        window.listen(RxSettings(address, estimators=ESTIMATORS))
        meter.run_until(lambda: window.scene.burst)
        print("seconds  window MB  receiver MB  frames heard")
        for half in range(1, 2 * minutes + 1):
            meter.run_for(30)
            window_mb, receiver_mb = map(resident_mb, (os.getpid(), window.connection.worker.process.pid))
            print(f"{30 * half:7d}{window_mb:11.1f}{receiver_mb:13.1f}{window.scene.frames.n_heard:14,}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--frames", type=int, default=100_000, help="in the recording; 0 leaves it out")
    parser.add_argument("--minutes", type=int, default=2, help="of the live stream (Linux); 0 leaves it out")
    arguments = parser.parse_args()
    start_qt(offscreen=why_no_display() is not None)
    with tempfile.TemporaryDirectory() as name:
        window = Window(Path(name))
        shorten_pauses()
        window.show()
        window.workspace.show_layout("signal")
        try:
            if arguments.frames:
                write_recording(path := Path(name) / "many.cf32", arguments.frames)
                replay(Meter(window), path)
            if arguments.minutes:
                live(Meter(window), arguments.minutes)
        finally:
            window.close()


if __name__ == "__main__":
    main()
