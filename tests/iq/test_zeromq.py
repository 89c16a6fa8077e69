import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from recording_helpers import joined, noise

from testbed.common.errors import TestbedError, UsageError
from testbed.iq.open import SourceOptions, open_sink, open_source
from testbed.iq.stream import StreamInfo
from testbed.iq.zeromq import ZmqSink

X = noise(50_000)
INFO = StreamInfo(sample_rate_hz=20e6, simulated=True, transmission={"seed": 3})
METADATA = b'{"global": {"core:sample_rate": 1e6}}'


@pytest.fixture
def pool():
    with ThreadPoolExecutor() as pool:
        yield pool


@pytest.fixture
def context():
    context = zmq.Context()
    context.linger, context.rcvtimeo, context.sndtimeo = 0, 30_000, 30_000
    yield context
    context.destroy()


def receive(address, waiting=None, n_samples=np.inf, **options):
    deadline, blocks = time.monotonic() + 30, []

    def patiently():
        assert time.monotonic() < deadline
        if waiting:
            waiting.set()

    with open_source(address, SourceOptions(**options), patiently) as source:
        for block in source.blocks():
            assert time.monotonic() < deadline
            blocks += [block] * bool(len(block.samples))
            if sum(len(block.samples) for block in blocks) >= n_samples:
                break
        return source, blocks


def send(sink):
    with sink:
        sink.write(X[:100])
        sink.write(X[100:], gap=True)


def test_a_receiver_started_first_gets_everything_and_the_end(address, pool):
    waiting = threading.Event()
    receiving = pool.submit(receive, address, waiting)
    assert waiting.wait(30)
    send(open_sink(address, INFO))
    source, blocks = receiving.result()
    assert np.array_equal(joined(blocks), X) and [block.start for block in blocks if block.gap] == [100]
    assert vars(source.info) == vars(INFO) | {"name": address, "live": True}
    assert (source.health().captured_share, source.health().gaps) == (1, 1)


def test_a_receiver_started_later_loses_nothing(address, pool):
    sending = pool.submit(send, open_sink(address, INFO))
    time.sleep(0.2)
    assert np.array_equal(joined(receive(address)[1]), X)
    sending.result()


def test_with_no_receiver_the_sender_goes_on_at_its_own_pace(address, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(
        "testbed.iq.zeromq.time",
        type("Clock", (), {"monotonic": lambda: clock[0], "sleep": lambda s: clock.__setitem__(0, clock[0] + s)}),
    )
    with ZmqSink(address, StreamInfo(sample_rate_hz=1000), patience_s=0) as sink:
        for _ in range(11):
            sink.write(X[:500])
    assert clock[0] == pytest.approx(5)


def test_a_receiver_that_joins_a_running_sender_learns_what_is_sent(address, pool):
    with ZmqSink(address, INFO, patience_s=0) as sink:
        receiving = pool.submit(receive, address, n_samples=1000)
        while not receiving.done():
            sink.write(X)
    source, blocks = receiving.result()
    assert source.info.transmission == {"seed": 3} and blocks[0].start == 0 and not blocks[0].gap


def test_a_plain_subscriber_gets_bare_samples(address, pool, context):
    listener = context.socket(zmq.SUB)
    listener.subscribe(b"")
    listener.connect(address)
    sending = pool.submit(send, open_sink(address, INFO))
    data = b""
    while len(data) < X.nbytes:
        (part,) = listener.recv_multipart()
        data += part
    sending.result()
    assert data == X.tobytes()


def test_a_plain_subscriber_beside_testbed_still_gets_only_bare_samples(address, pool, context):
    listener = context.socket(zmq.SUB)
    listener.subscribe(b"")
    listener.connect(address)
    with ZmqSink(address, INFO) as sink:
        sink.write(X[:100])
        receiving = pool.submit(receive, address, n_samples=1000)
        while not receiving.done():
            sink.write(X[:100])
            time.sleep(0.005)
        sink.write(X[100:200])  # after testbed has left
    assert receiving.result()[0].info.transmission == {"seed": 3} and not sink.n_unheard
    messages = [listener.recv_multipart() for _ in range(sink.n_heard // 100)]
    assert messages == [[X[:100].tobytes()]] * (len(messages) - 1) + [[X[100:200].tobytes()]]


def exchange(context, pool, address, messages, kind=zmq.XPUB, **options):
    with context.socket(kind) as sender:
        sender.bind(address)
        receiving = pool.submit(receive, address, **options)
        while kind == zmq.XPUB and sender.recv() != b"\1":
            pass
        for message in messages:
            sender.send_multipart(message)
        return receiving.result()


@pytest.mark.parametrize(("kind", "key"), [(zmq.XPUB, []), (zmq.XPUB, [b"rx"]), (zmq.PUSH, [])])
def test_bare_samples_are_received(address, pool, context, kind, key):
    messages = [[*key, part.tobytes()] for part in np.array_split(X, 7)]
    source, blocks = exchange(context, pool, address, messages, kind, n_samples=len(X), sample_rate_hz=25e6)
    assert np.array_equal(joined(blocks), X) and not any(block.gap for block in blocks)
    assert source.info.sample_rate_hz == 25e6


def numbered(start, n=100, metadata=METADATA, **header):
    header = {"version": 1, "stream": "a", "start": start, **header}
    return [b"testbed.iq", json.dumps(header).encode(), metadata, X[:n].tobytes()]


def test_a_loss_and_a_restart_show_as_gaps(address, pool, context):
    messages = [
        numbered(1000),
        numbered(1100),
        numbered(1300),
        numbered(0, stream="b"),
        numbered(100, 0, stream="b", end=True),
    ]
    source, blocks = exchange(context, pool, address, messages)
    assert [(block.start, block.gap) for block in blocks] == [(0, False), (100, False), (300, True), (400, True)]
    health = source.health()
    assert (health.captured_share, health.gaps, health.reconnections) == (0.8, 2, 1)


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([numbered(0, version=2)], "upgrade testbed"),
        ([[b"testbed.iq", b"\x80\x04."]], "not a JSON object"),
        ([numbered(0), numbered(0, metadata=b'{"global": {}}', stream="b")], "other settings"),
        ([[b"\xf0\x5f\x01" + bytes(16 + 80)]], "Pass Tags"),
    ],
)
def test_what_cannot_be_received(address, pool, context, messages, cause):
    with pytest.raises(TestbedError, match=cause):
        exchange(context, pool, address, messages)


@settings(max_examples=25)
@given(
    st.dictionaries(
        st.sampled_from(["version", "stream", "start", "gap"]), st.none() | st.floats() | st.integers() | st.text()
    )
)
def test_any_header(pool, context, header):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
    messages = [numbered(0), numbered(**{"start": 100, **header}), numbered(0, 0, end=True)]
    try:
        assert len(joined(exchange(context, pool, address, messages)[1])) == 200
    except TestbedError as error:
        assert address in str(error)


def test_bad_and_busy_addresses(address):
    for bad in ("tcp://127.0.0.1", "tcp://127.0.0.1:99999", "tcp:5555"):
        with pytest.raises(UsageError, match="write it like"):
            open_source(bad)
    with open_sink(address, INFO), pytest.raises(TestbedError, match="already in use"):
        open_sink(address, INFO)
