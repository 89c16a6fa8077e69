"""Samples between processes, over ZeroMQ.

The sender binds a PUB socket and paces itself. A subscriber to the topic `testbed.iq` gets messages of four parts:

- The topic.
- JSON with `version` (1); `stream`, which changes when the sender restarts; `start`, the first sample's index; `gap`;
  `end`; and `truth` (see `truth_tags`) for the simulated bursts that begin in this message.
- The SigMF metadata (see `metadata`).
- The samples, as `cf32_le`.

A jump in `start` is a gap. A subscriber to everything gets bare samples instead, as GNU Radio's blocks expect. Both
kinds can listen at once.
"""

import contextlib
import json
import re
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from socket import create_server

import numpy as np
import zmq

from testbed.channel.truth import TrueChannel
from testbed.common.arrays import Complex
from testbed.common.errors import TestbedError, UsageError
from testbed.iq import metadata, truth_tags
from testbed.iq.datatypes import CF32, Datatype
from testbed.iq.options import SourceOptions
from testbed.iq.recording import noting_wild_values, without_wild_values
from testbed.iq.stream import Block, SenderChanged, Sink, Source, SourceHealth, StreamInfo

TOPIC = b"testbed.iq"
VERSION = 1
BLOCK_SAMPLES = 1 << 14
MAX_MESSAGE_BYTES = 64 << 20
QUEUED_BLOCKS = 1000  # at each end, before blocks are dropped
PATIENCE_S = 10.0  # for a first receiver, and for a slow one to take the last blocks

# Whatever does not begin like the topic, which as a float would be 7.7e31.
_BARE_PREFIXES = [TOPIC[:at] + bytes([byte]) for at in range(4) for byte in range(256) if byte != TOPIC[at]]
_GNU_RADIO_TAGS = b"\xf0\x5f\x01"


def free_address() -> str:
    """On loopback."""
    with create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def parse_endpoint(address: str) -> str:
    match = re.fullmatch(r"tcp://([\w.*-]*|\[[0-9a-f:]+\]):(\d{1,5})/?", address.strip().lower())
    if not match or not 0 < int(match[2]) < 65536:
        raise UsageError(f"cannot read {address!r} as an address; write it like tcp://127.0.0.1:5555")
    return f"tcp://{'127.0.0.1' if match[1] in ('', 'localhost') else match[1]}:{match[2]}"


def _socket(context: "zmq.Context[zmq.Socket[bytes]]", kind: int, endpoint: str) -> "zmq.Socket[bytes]":
    socket = context.socket(kind)
    socket.linger = 0
    socket.hwm = QUEUED_BLOCKS
    socket.maxmsgsize = MAX_MESSAGE_BYTES
    socket.ipv6 = "[" in endpoint
    return socket


class ZmqSink(Sink):
    """Sends samples at their own rate: numbered blocks to testbed, and bare ones to others, as GNU Radio reads."""

    def __init__(self, address: str, info: StreamInfo, patience_s: float = PATIENCE_S) -> None:
        endpoint = parse_endpoint(address)
        self.announce(info)
        self._patience_s = patience_s
        self._stream = uuid.uuid4().hex  # tells a receiver that the sender was restarted
        self._n_sent = 0
        self._due_s: float | None = None
        self._gap = False
        self._subscribers: Counter[bytes] = Counter()  # by topic
        self._truths: deque[TrueChannel] = deque()  # each goes with the block in which it starts
        self._context = zmq.Context()
        self._socket = _socket(self._context, zmq.XPUB, endpoint)
        self._socket.setsockopt(zmq.XPUB_MANUAL, 1)
        try:
            self._socket.bind(endpoint)
        except zmq.ZMQError as error:
            self._context.destroy()
            raise TestbedError(
                f"cannot send on {address}: {zmq.strerror(error.errno or 0)}; try another address"
            ) from None

    def announce(self, info: StreamInfo) -> None:
        """What the samples are, from the next block on."""
        self._metadata = json.dumps(metadata.describe(info, CF32.name)).encode()
        self._rate_hz = info.sample_rate_hz

    def write(self, samples: Complex, gap: bool = False) -> None:
        if self._due_s is None:
            # A subscriber's topics come one by one, so listen a little beyond the first.
            if self._socket.poll(round(1000 * self._patience_s)):
                time.sleep(0.05)
            self._due_s = time.monotonic()
        self._gap |= gap
        for first in range(0, len(samples), BLOCK_SAMPLES):
            block = samples[first : first + BLOCK_SAMPLES]
            now_s = time.monotonic()
            if self._due_s > now_s + 1e-3:
                time.sleep(self._due_s - now_s)
            # Time lost by a slow sender is not made up in a rush that would overrun the receiver.
            self._due_s = max(self._due_s, now_s - 0.05) + (len(block) / self._rate_hz if self._rate_hz else 0)
            self._send(CF32.encode(block).tobytes())
            self._n_sent += len(block)
            if self._subscribers[TOPIC] or self._subscribers[b""]:
                self.n_heard += len(block)
            else:
                self.n_unheard += len(block)
            self._gap = False

    def tag(self, channel: TrueChannel) -> None:
        self._truths.append(replace(channel, start=channel.start + self._n_sent))

    def close(self) -> None:
        if self._socket.closed:
            return
        wait_ms = round(1000 * self._patience_s)
        try:
            self._socket.setsockopt(zmq.XPUB_NODROP, 1)  # the end must not be lost to a full queue
            self._socket.sndtimeo = wait_ms
            with contextlib.suppress(zmq.Again):
                self._send(b"", end=True)
            # Closing a connection with unread data can lose what is in flight: let the receivers leave first.
            deadline_s = time.monotonic() + self._patience_s
            while self._subscribers[TOPIC] and time.monotonic() < deadline_s:
                self._read_subscriptions(100)
        finally:
            self._context.destroy(linger=0 if self._subscribers[TOPIC] else wait_ms)

    def _read_subscriptions(self, wait_ms: int = 0) -> None:
        """Give each subscriber one form alone: GNU Radio asks for everything, and a numbered block would stop it."""
        while self._socket.poll(wait_ms):
            message, wait_ms = self._socket.recv(), 0
            has_come, topic = message[:1] == b"\1", message[1:]
            if topic not in (TOPIC, b"") or message[:1] not in (b"\0", b"\1"):
                continue
            self._subscribers[topic] = max(self._subscribers[topic] + (1 if has_come else -1), 0)
            # These options act on the subscriber that sent the message. One that wants both asks for everything first.
            for prefix in _BARE_PREFIXES:
                self._socket.setsockopt(zmq.SUBSCRIBE if has_come and not topic else zmq.UNSUBSCRIBE, prefix)
            if topic:
                self._socket.setsockopt(zmq.SUBSCRIBE if has_come else zmq.UNSUBSCRIBE, topic)

    def _send(self, data: bytes, end: bool = False) -> None:
        self._read_subscriptions()
        truths = []
        while self._truths and self._truths[0].start < self._n_sent + len(data) // CF32.sample_bytes:
            truths.append(self._truths.popleft())
        if self._subscribers[TOPIC]:
            header = {"version": VERSION, "stream": self._stream, "start": self._n_sent, "gap": self._gap, "end": end}
            if truths:
                header["truth"] = list(map(truth_tags.encode, truths))
            self._socket.send_multipart([TOPIC, json.dumps(header).encode(), self._metadata, data])
        if data and self._subscribers[b""]:
            self._socket.send(data)


class ZmqSource(Source):
    """Receives from testbed, or from GNU Radio's PUB or PUSH sink. Making one waits for the first samples."""

    def __init__(self, address: str, options: SourceOptions, waiting: Callable[[], None] | None = None) -> None:
        endpoint = parse_endpoint(address).replace("*", "127.0.0.1")
        options.refuse_for_stream(address)
        if options.skip_bytes:
            raise UsageError(f"--skip-bytes is for a file or a pipe, and {address} is a socket")
        self._bare_type = Datatype.named(options.format) if options.format else CF32
        self.info = StreamInfo(address, live=True)
        self._early: deque[list[bytes]] = deque()
        self._stream: object = None
        self._metadata: bytes | None = None
        self._position = self._origin = 0  # a block's index here is its index at the sender less the origin
        self._n_lost = self._n_gaps = self._n_restarts = 0
        self._context = zmq.Context()
        try:
            self._socket = self._connect(endpoint, waiting)
            self._meet_sender()
        except BaseException:
            self.close()
            raise
        self.info = replace(self.info, sample_rate_hz=options.sample_rate_hz or self.info.sample_rate_hz)

    def blocks(self) -> Iterator[Block]:
        while not self._socket.closed:
            if not self._early and not self._socket.poll(100):
                yield Block(np.empty(0, np.complex64), self._position)
                continue
            frames = self._early.popleft() if self._early else self._socket.recv_multipart()
            gap, truths = self._follow(frames) if _is_numbered(frames) else (False, ())
            samples = self._samples(frames)
            self._position += len(samples)
            if len(samples):
                yield Block(samples, self._position - len(samples), gap, truths=truths)

    def health(self) -> SourceHealth:
        share = 1 - self._n_lost / self._position if self._metadata and self._position else None
        return SourceHealth(captured_share=share, gaps=self._n_gaps, reconnections=self._n_restarts)

    def close(self) -> None:
        self._context.destroy()

    def _connect(self, endpoint: str, waiting: Callable[[], None] | None) -> "zmq.Socket[bytes]":
        """Try both kinds of socket, and keep the one that the sender speaks to."""
        sockets = [_socket(self._context, kind, endpoint) for kind in (zmq.SUB, zmq.PULL)]
        sockets[0].subscribe(b"")
        sockets[0].subscribe(TOPIC)  # asks testbed for numbered blocks
        poller = zmq.Poller()
        for socket in sockets:
            try:
                socket.connect(endpoint)
            except zmq.ZMQError as error:
                raise UsageError(f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}") from None
            poller.register(socket, zmq.POLLIN)
        while not (ready := dict(poller.poll(100))):
            if waiting:
                waiting()
        spoken, silent = sockets if sockets[0] in ready else sockets[::-1]
        silent.close()
        return spoken

    def _meet_sender(self) -> None:
        """Take what the sender announces. One that was already running may send a bare block before it notices us."""
        deadline_s = time.monotonic() + 0.2
        while len(self._early) < QUEUED_BLOCKS and self._socket.poll(
            max(round(1000 * (deadline_s - time.monotonic())), 0)
        ):
            frames = self._socket.recv_multipart()
            if _is_numbered(frames):
                self._header(frames)
                self._early, self._metadata = deque([frames]), frames[2]
                self.info = replace(self._announced(frames[2]), live=True)
                return
            self._early.append(frames)

    def _announced(self, data: bytes) -> StreamInfo:
        return metadata.stream_info(metadata.parse(data, self.info.name), self.info.name)

    def _header(self, frames: list[bytes]) -> dict[str, object]:
        try:
            header = dict(json.loads(frames[1]))
        except (ValueError, TypeError, RecursionError):
            raise TestbedError(f"{self.info.name} sent a block whose header is not a JSON object") from None
        version = metadata.whole_number(header, "version", self.info.name)
        if version > VERSION:
            raise TestbedError(f"{self.info.name} speaks version {version}, and this only {VERSION}; upgrade testbed")
        if len(frames) != 4:
            raise TestbedError(f"{self.info.name} sent a block of {len(frames)} parts instead of 4")
        return header

    def _follow(self, frames: list[bytes]) -> tuple[bool, tuple[TrueChannel, ...]]:
        """Move to the block's place in the stream. Returns whether a gap lies before it, and its true channels."""
        header = self._header(frames)
        start = metadata.whole_number(header, "start", self.info.name)
        if self._metadata not in (None, frames[2]):
            old, new = self._announced(self._metadata or b""), self._announced(frames[2])
            if (old.sample_rate_hz, old.transmission) != (new.sample_rate_hz, new.transmission):
                raise SenderChanged(f"the sender at {self.info.name} now has other settings; start the receiver again")
            self._metadata, self.info = frames[2], replace(self.info, description=new.description)
        restarted = False
        if header.get("stream") != self._stream or start - self._origin < self._position:
            restarted = self._position > 0
            self._stream, self._origin = header.get("stream"), start - self._position
        n_lost = start - self._origin - self._position
        gap = restarted or n_lost > 0 or header.get("gap") is True
        self._position += n_lost
        self._n_lost += n_lost
        self._n_gaps += gap
        self._n_restarts += restarted
        if header.get("end") is True:
            self._socket.close()
        truths = truth_tags.decode(header.get("truth", ()), self._origin)
        if truths is None and truth_tags.DAMAGED not in self.info.notes:
            self.info = replace(self.info, notes=(*self.info.notes, truth_tags.DAMAGED))
        return gap, truths or ()

    def _samples(self, frames: list[bytes]) -> Complex:
        data = frames[-1]  # GNU Radio may send a key first
        datatype = CF32 if _is_numbered(frames) else self._bare_type
        if len(data) % datatype.sample_bytes:
            fix = "turn off Pass Tags in GNU Radio" if data.startswith(_GNU_RADIO_TAGS) else "give their --format"
            raise TestbedError(f"{self.info.name} sent {len(data)} bytes, which are not {datatype.name} samples; {fix}")
        samples, n_wild = without_wild_values(datatype.decode(np.frombuffer(data, datatype.component).copy()))
        if n_wild:
            self.info = noting_wild_values(self.info, self._position)
        return samples


def _is_numbered(frames: list[bytes]) -> bool:
    return len(frames) > 1 and frames[0] == TOPIC
