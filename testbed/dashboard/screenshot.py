"""Saving a window that nobody watches, once results are on it."""

import math
import time
from collections.abc import Callable
from pathlib import Path

from testbed.common.errors import TestbedError
from testbed.dashboard import status_text
from testbed.dashboard.export import export_window
from testbed.dashboard.history import N_SLOTS
from testbed.dashboard.window import Window
from testbed.link.remote.controls import MAX_SPEED, Play, Seek

PATIENCE_S = 30.0  # for a receiver or a sender that is not there
NO_BURST_S = 10.0  # of a running link, after which its diagnosis is the result


class Results:
    """Ask again and again. A live source gets `seconds` from its first burst, and a replay at most so long."""

    def __init__(self, window: Window, seconds: float, note: Callable[[str], None]) -> None:
        self._window, self._seconds, self._note = window, seconds, note
        self._checked_s = time.monotonic()
        self.shown_s = 0.0  # since the first burst, less the time that the receiver spent compiling
        self._running_s = self._waiting_s = 0.0
        self._is_hurried = self._has_explained = False
        self._ready_s = math.inf  # when all but the signal was
        self._last: int | None = None  # the burst of a replay to end on

    def _follow(self) -> None:
        """Keep the clocks, and say why a first run is slow."""
        connection, scene = self._window.connection, self._window.scene
        passed_s, self._checked_s = time.monotonic() - self._checked_s, time.monotonic()
        if connection is None:
            return
        if connection.state in ("running", "lost", "failed"):
            self._running_s += passed_s
            self.shown_s += passed_s * (scene.burst is not None)
        self._waiting_s += passed_s * (connection.state == "waiting")
        if connection.is_compiling and not self._has_explained:
            self._has_explained = True
            self._note(status_text.COMPILING)

    def time_is_up(self) -> bool:
        self._follow()
        return self.shown_s >= self._seconds or (not self.shown_s and self._running_s > max(self._seconds, NO_BURST_S))

    def save_when_ready(self, path: Path) -> bool:
        """Whether it has been saved."""
        window = self._window
        if not (self._have_come() and self._signal_is_drawn()):
            return False
        window.workspace.reset_axes()  # a still picture need not keep room for other bursts
        for _ in range(2):  # the first round settles the sizes that the second draws to
            window.refresh(at_once=True)
            window.grab()
        export_window(window, window.scene, path)
        if window.scene.status.diagnosis:
            self._note(window.scene.status.diagnosis)
        self._note(f"saved the dashboard as {path}")
        return True

    def _have_come(self) -> bool:
        connection, scene, is_late = self._window.connection, self._window.scene, self.time_is_up()
        if connection is None:
            return True
        if connection.error:
            raise connection.error
        if self._waiting_s > PATIENCE_S:
            whom = "sender" if connection.worker else "receiver"
            raise TestbedError(f"no {whom} has answered at {connection.name} in {PATIENCE_S:g} s; start it first")
        if scene.status.playback:
            return self._replay_has_settled(is_late)
        return is_late or scene.status.ended

    def _signal_is_drawn(self) -> bool:
        """A long file gets NO_BURST_S more to be read to its end, and is then shown as far as it has been."""
        window, overview = self._window, self._window.scene.overview
        if not (window.scene.session and window.workspace.docks["signal"].is_on_view):
            return True
        self._ready_s = min(self._ready_s, time.monotonic())
        is_whole = overview is not None and (window.scene.history.live or overview.read.min() == 1)
        return is_whole or time.monotonic() - self._ready_s > NO_BURST_S

    def _replay_has_settled(self, is_late: bool) -> bool:
        """Play fast, to fill the plots over time, and then go back to the last burst that is worth showing."""
        scene, send = self._window.scene, self._window.send
        burst, timeline, playback = scene.burst, scene.timeline, scene.status.playback
        assert playback
        if not self._is_hurried:
            self._is_hurried = True
            send(Play(speed=MAX_SPEED / 4))
        if burst is None or timeline is None:
            return timeline is not None and timeline.searched >= 1 and (not len(timeline.starts) or is_late)
        if self._last is not None:
            return not playback.playing and burst.position == self._last and (scene.scoreboard.is_complete or is_late)
        if is_late or not playback.playing or burst.position >= N_SLOTS - 10:
            self._last = scene.history.last_filled(otherwise=int(burst.position))
            send(Play(playing=False))
            send(Seek(self._last))
        return False
