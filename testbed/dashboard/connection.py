"""The window's tie to one receiver: its own, in a child process, or one that runs elsewhere."""

import time
from collections.abc import Callable
from typing import Literal

from testbed.common.errors import TestbedError
from testbed.iq.options import MissingOption
from testbed.link.remote.client import Client
from testbed.link.remote.controls import Control
from testbed.link.remote.messages import Report
from testbed.link.remote.worker import Worker

BUSY_S = 2.0  # a receiver with nothing to do reports more often than this

State = Literal["starting", "waiting", "running", "busy", "lost", "failed"]
Answered = Callable[[str | None], None]  # gets why a control was refused, or None


class Connection:
    """No call blocks."""

    def __init__(self, receiver: Worker | str) -> None:
        self.worker = receiver if isinstance(receiver, Worker) else None
        self.name = str(receiver.rx_settings.source) if isinstance(receiver, Worker) else receiver
        self._client = Client(receiver) if isinstance(receiver, str) else None
        self._heard_s = time.monotonic()
        self._has_reported = False
        self.opened: Answered | None = None  # is told once whether the window's own receiver has opened its source
        self._pending: dict[int, Answered] = {}

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._heard_s

    @property
    def error(self) -> TestbedError | None:
        return self.worker.error if self.worker else None

    @property
    def is_compiling(self) -> bool:
        """Known only of the window's own receiver."""
        return self.worker is not None and self.worker.has_compiled and self.state in ("starting", "busy")

    @property
    def state(self) -> State:
        """The state "waiting" is for a receiver that is not there yet, or for the sender of the window's own."""
        connected = self._client is not None and self._client.connected
        if self.error:
            return "failed"
        if self._has_reported:
            return "lost" if not connected else "busy" if self.silent_s > BUSY_S else "running"
        if self.worker:
            return "waiting" if self.worker.awaits_sender else "starting"
        return "starting" if connected else "waiting"

    def poll(self) -> list[Report]:
        """The messages, after the replies have been handed out."""
        if self.opened and self.state != "starting":
            opened, self.opened = self.opened, None
            opened(str(self.error) if self.error and not isinstance(self.error, MissingOption) else None)
        if self._client is None and self.worker and self.worker.address:
            self._client = Client(self.worker.address)
        if self._client is None:
            return []
        reports = self._client.poll()
        if reports:
            self._heard_s, self._has_reported = time.monotonic(), True
        for report in reports:
            # A receiver too old to read a control cannot read its number either, but it answers in order.
            if report.reply and (
                answered := self._pending.pop(report.reply.number or min(self._pending, default=0), None)
            ):
                answered(report.reply.error)
        while self._pending and not self._client.connected:
            self._pending.popitem()[1]("the receiver went away before it answered")
        return [report for report in reports if report.reply is None]

    def send(self, control: Control, answered: Answered) -> None:
        if self._client is None or self.error:
            raise TestbedError("no receiver is running")
        self._pending[self._client.send(control)] = answered

    def close(self) -> None:
        """The window's own receiver finishes its recording meanwhile; the program's exit waits for that."""
        if self.opened:
            self.opened(None)
        if self._client:
            self._client.close()
        if self.worker:
            self.worker.stop_soon()
