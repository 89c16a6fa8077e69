"""The receiver's socket. Windows ask for the newest state, so nothing queues up for one that is slow or gone."""

import time
import uuid
from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import zmq

from testbed.common.errors import TestbedError
from testbed.iq.zeromq import parse_endpoint
from testbed.link.remote import wire
from testbed.link.remote.controls import Control, Request
from testbed.link.remote.frames import FrameList
from testbed.link.remote.messages import Reply, Report

MAX_WINDOWS = 16
MAX_REQUESTS_AT_ONCE = 64
FORGET_S = 5.0  # a waiting window repeats its request more often than this
NEXT_FRAME = "next_frame"  # among a window's revisions: the number of the first frame that it lacks

Part = Literal["session", "status", "timeline", "burst", "standings", "overview", "detail"]


class Server:
    """Binds `address`, or else a free port on loopback."""

    def __init__(self, address: str | None = None) -> None:
        endpoint = "tcp://127.0.0.1:*" if address is None else parse_endpoint(address)
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)  # which drops, and never blocks, when a peer's queue is full
        self._socket.hwm = 2 * MAX_REQUESTS_AT_ONCE
        self._socket.maxmsgsize = wire.MAX_REQUEST_BYTES
        self._socket.ipv6 = "[" in endpoint
        try:
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise TestbedError(f"cannot publish on {address}: {error.strerror}; try another port") from None
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self.untold: set[str] = set()  # the parts that no window has had since they changed
        self._run = uuid.uuid4().hex
        self._makers: dict[str, Callable[[], Any]] = {}
        self._frames = FrameList()
        self._revisions: dict[str, int] = {}
        self._waiting: dict[bytes, tuple[float, dict[str, int]]] = {}

    def post(self, part: Part, make: Callable[[], Any]) -> None:
        """Replace a part of the state. It is made only if a window asks before it is replaced again."""
        self._makers[part] = cache(make)
        self._revisions[part] = self._revisions.get(part, 0) + 1
        self.untold.add(part)

    def post_frames(self, frames: FrameList) -> None:
        """Each window is sent only those that it lacks."""
        self._frames = frames
        self._revisions["frames"] = self._revisions.get("frames", 0) + 1

    def withdraw(self, part: Part) -> None:
        """No window gets this part until it is posted again."""
        self._makers[part] = lambda: None

    def serve(self, apply: Callable[[Control], None], wait_s: float = 0) -> None:
        """Apply the controls that have come, waiting up to `wait_s` for a first request, and answer the windows."""
        self._answer()
        for count in range(MAX_REQUESTS_AT_ONCE):
            if not self._socket.poll(0 if count else round(1000 * wait_s)):
                break
            peer, *frames = self._socket.recv_multipart()
            self._take(peer, frames, apply)
        self._answer()

    def close(self) -> None:
        if not self._socket.closed:
            self._answer()
            self._context.destroy(linger=200)

    def _take(self, peer: bytes, frames: list[bytes], apply: Callable[[Control], None]) -> None:
        number = 0
        try:
            request = wire.decode(Request, frames, wire.MAX_REQUEST_BYTES, strict=True)
            number = request.number
            if request.control is not None:
                apply(request.control)
                self._send(peer, Report(self._run, reply=Reply(number)))
            elif peer in self._waiting or len(self._waiting) < MAX_WINDOWS:
                self._waiting[peer] = time.monotonic(), request.seen if request.run == self._run else {}
        except TestbedError as error:
            self._send(peer, Report(self._run, reply=Reply(number, str(error))))

    def _answer(self) -> None:
        for peer, (asked_s, seen) in list(self._waiting.items()):
            if time.monotonic() - asked_s > FORGET_S:
                del self._waiting[peer]
            elif new := [part for part, revision in self._revisions.items() if seen.get(part) != revision]:
                del self._waiting[peer]
                self.untold.difference_update(new)
                self._send(peer, self._report(new, 0 if "session" in new else seen.get(NEXT_FRAME, 0)))

    def _report(self, new: list[str], next_frame: int) -> Report:
        parts = {part: self._makers[part]() for part in new if part != "frames"}
        revisions = self._revisions | {NEXT_FRAME: next_frame}
        if "frames" in new:
            frames = parts["frames"] = self._frames.since(next_frame)
            revisions[NEXT_FRAME] = frames.first + len(frames)
            if revisions[NEXT_FRAME] < frames.n_heard:
                del revisions["frames"]  # so that the window's next request gets more
        return Report(self._run, revisions, **parts)

    def _send(self, peer: bytes, report: Report) -> None:
        self._socket.send_multipart([peer, *wire.encode(report)], zmq.NOBLOCK)
