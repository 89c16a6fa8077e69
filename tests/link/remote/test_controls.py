"""Whatever reaches a receiver's socket is carried out or refused, and the receiver goes on."""

import json
from contextlib import closing, suppress

import numpy as np
import pytest
import zmq
from dashboard_helpers import write_recording
from hypothesis import given
from hypothesis import strategies as st
from waiting import wait_until

from testbed.common.errors import TestbedError, UsageError
from testbed.estimators.plugins import loaded_plugins
from testbed.link.reception import Reception
from testbed.link.remote import wire
from testbed.link.remote.client import Client
from testbed.link.remote.controls import (
    MAX_ESTIMATOR_CHARACTERS,
    MAX_ESTIMATORS,
    Play,
    Record,
    Request,
    Seek,
    SetEstimators,
    Step,
    Tune,
)
from testbed.link.remote.messages import Report
from testbed.link.remote.publisher import Publisher
from testbed.link.remote.replay import Replay
from testbed.link.remote.server import Server
from testbed.link.remote.spectrum import Spectra
from testbed.link.rx_settings import RxSettings

WORDS = st.sampled_from(["ls", "ls+pd", "ls+", "../x.py", "os:system", "true", "ls-dft:taps=1e9", "", "\0", "\ud800"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)
KEYS = {
    "estimators": ["estimators"],
    "tune": ["frequency_hz", "gain_db"],
    "record": ["on"],
    "play": ["playing", "loop", "speed"],
    "seek": ["burst"],
    "step": ["bursts"],
    "load": ["path"],
}
SLOPPY_CONTROLS = st.one_of(
    st.fixed_dictionaries({"do": st.just(do)}, optional=dict.fromkeys(keys, VALUES | st.lists(WORDS, max_size=3)))
    for do, keys in KEYS.items()
)
NAMES = st.text(st.characters(categories=["L", "N", "P"]), min_size=1, max_size=20)
CONTROLS = st.one_of(
    st.builds(SetEstimators, st.lists(NAMES, max_size=MAX_ESTIMATORS, unique=True).map(tuple)),
    st.builds(Tune, st.floats(1e5, 1e11), st.none() | st.floats(-100, 100)),
    st.builds(Record, st.booleans()),
    st.builds(Play, st.none() | st.booleans(), st.none() | st.booleans(), st.none() | st.floats(0.1, 100)),
    st.builds(Seek, st.integers(-(10**18), 10**18)),
    st.builds(Step, st.integers(-(10**18), 10**18)),
)


def read(*frames):
    return wire.decode(Request, list(frames), wire.MAX_REQUEST_BYTES, strict=True)


def message(control):
    return json.dumps({"version": 1, "control": control, "number": 7}).encode()


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return write_recording(tmp_path_factory.mktemp("input") / "few.sigmf-data", n_bursts=3)


@pytest.fixture(scope="module")
def replay(recording, tmp_path_factory):
    folder = tmp_path_factory.mktemp("home") / "recordings"
    folder.mkdir()
    with Reception(RxSettings(recording, estimators=("ls",))) as reception:
        reception.add(replay := Replay(reception, Server(), folder))
        replay.folder = folder
        yield replay


@pytest.fixture(scope="module")
def ask(replay):
    """Send frames to the replay's socket, and return the reply."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(replay.server.address)

        def ask(*frames):
            socket.send_multipart(frames)
            wait_until(lambda: replay.step() or socket.poll(0))
            return wire.decode(Report, socket.recv_multipart(), wire.MAX_REPORT_BYTES).reply

        yield ask


@given(CONTROLS)
def test_a_control_arrives_as_it_was_sent(control):
    assert read(*wire.encode(Request(control, 3))) == Request(control, 3)


@given(SLOPPY_CONTROLS)
def test_any_control_is_answered_and_touches_only_the_recording_folder(replay, ask, control):
    plugins, before = loaded_plugins(), replay.estimators
    reply = ask(message(control))
    assert reply.error is None or ("\n" not in reply.error and replay.estimators == before)
    assert loaded_plugins() == plugins
    assert list(replay.folder.parent.iterdir()) == [replay.folder]
    assert {path.suffix for path in replay.folder.iterdir()} <= {".sigmf-meta", ".sigmf-data"}


@given(CONTROLS, st.data())
def test_a_damaged_request_is_read_or_refused(control, data):
    (frame,) = wire.encode(Request(control, 3))
    first = data.draw(st.integers(0, len(frame)))
    damaged = frame[:first] + data.draw(st.binary(max_size=4)) + frame[first + data.draw(st.integers(0, 4)) :]
    with suppress(TestbedError):
        request = read(damaged)
        assert read(*wire.encode(request)) == request


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (message({"do": "record", "on": True, "path": "../elsewhere"}), "no key 'path'"),
        (message({"do": "load", "path": "plugin.py"}), "unknown control"),
        (message({"do": "estimators", "estimators": ["plugin.py"]}), "unknown estimator"),
        (message({"do": "estimators", "estimators": [f"ls-dft:taps={n}" for n in range(15)]}), "at most 14"),
        (message({"do": "estimators", "estimators": ["x" * (MAX_ESTIMATOR_CHARACTERS + 1)]}), "300 characters"),
        (message({"do": "play", "speed": float("nan")}), "'speed' cannot be"),
        (message({"do": "seek", "burst": True}), "'burst' cannot be"),
        (b'{"version": 2}', "upgrade"),
        (b"[" * 10_000, "does not speak"),
        (b"\x80\x04K\x01.", "does not speak"),  # a pickle
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(ask, frame, words):
    assert words in ask(frame).error


def test_the_size_limit_admits_the_largest_control_and_no_more(ask):
    largest = SetEstimators(tuple(chr(97 + n) * MAX_ESTIMATOR_CHARACTERS for n in range(MAX_ESTIMATORS)))
    assert read(*wire.encode(Request(largest))).control == largest
    assert "16,384 bytes" in ask(message({"do": "seek", "burst": 0}), *[bytes(wire.MAX_REQUEST_BYTES // 2)] * 2).error


@pytest.fixture(scope="module")
def report_frames(replay):
    replay.apply(SetEstimators(("ls", "ls+pd:window=20")))
    with closing(Client(replay.server.address)) as client:
        reports = []
        wait_until(lambda: replay.step() or reports.extend(client.poll()) or any(r.burst for r in reports))
    parts = ("session", "status", "timeline", "burst")
    return wire.encode(Report("run", **{part: next(filter(None, (vars(r)[part] for r in reports))) for part in parts}))


@given(data=st.data())
def test_a_damaged_report_is_read_or_refused(report_frames, data):
    header, *arrays = report_frames
    tree = node = json.loads(header)
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key]) or data.draw(st.integers(0, 5)) == 5:
            break
        node = node[key]
    node[key] = data.draw(VALUES)
    with suppress(TestbedError):
        report = wire.decode(Report, [json.dumps(tree).encode(), *arrays], wire.MAX_REPORT_BYTES)
        assert sum(map(len, wire.encode(report)[1:])) <= sum(map(len, arrays))


def test_a_window_that_stops_reading_is_sent_nothing_more(recording, tmp_path):
    with Reception(RxSettings(recording)) as reception:
        reception.add(publisher := Publisher(reception, server := Server(), tmp_path))
        assert server.address.startswith("tcp://127.0.0.1:")
        with closing(Client(server.address)) as client:
            wait_until(lambda: publisher.flush() or client.poll())
            made = []
            for number in range(1000):
                server.post("timeline", lambda number=number: made.append(number))
                server.serve(publisher.apply)
            assert len(made) <= 3  # one for each request that was under way
        with pytest.raises(UsageError, match="only a replay"):
            publisher.apply(Seek(0))


def test_a_recording_that_cannot_start_is_refused_and_reception_goes_on(recording, tmp_path):
    with Reception(RxSettings(recording)) as reception:
        reception.add(publisher := Publisher(reception, Server(), tmp_path / "gone"))
        with pytest.raises(TestbedError, match="no folder"):
            publisher.apply(Record(True))
        reception.run()
        assert reception.counts.fcs_ok == 3


def test_spectra_are_densities(rng):
    samples = (rng.normal(size=(8192, 2)) @ [1, 1j]) * np.sqrt(1e-4 / 2)
    samples[2048:4096] += 0.1 * np.exp(2j * np.pi * 0.25 * np.arange(2048))
    spectra = Spectra(1e6, memory=0)
    spectra.add(samples)
    strongest, quietest = 10 ** (spectra.take() / 10)
    assert quietest.mean() * 1e6 == pytest.approx(1e-4, rel=0.1)
    assert strongest.mean() * 1e6 == pytest.approx(0.0101, rel=0.05)
    assert strongest.argmax() == 0.75 * len(strongest)
