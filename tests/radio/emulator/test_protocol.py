"""The IIOD protocol, byte for byte, and under requests that no proper client sends."""

import errno
import io
import socket
from contextlib import ExitStack

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from virtual_pluto import virtual_pluto
from waiting import wait_until

from testbed.radio.emulator.description import load_description
from testbed.radio.emulator.emulator import MAX_CONNECTIONS
from testbed.radio.emulator.protocol import VERSION, Session

PHY, DAC, ADC = "iio:device0", "iio:device3", "iio:device4"


@pytest.fixture(scope="module")
def talk():
    with virtual_pluto() as emulator:

        def talk(requests):
            """A whole conversation with a radio that has just booted."""
            emulator.reboot()
            replies = []
            data = requests if isinstance(requests, bytes) else requests.encode()
            Session(emulator.radio, io.BytesIO(data), replies.append).run()
            assert not emulator.radio.listening and "buffer" not in emulator.radio.on_air()
            return b"".join(replies)

        yield talk


@pytest.mark.parametrize(
    ("requests", "replies"),
    [
        ("\r\nTIMEOUT 2500\r\nEXIT\r\nVERSION\r\n", b"0\n"),
        ("ZPRINT\r\nVERSION\r\n", b"-22\n0.24.testbed\n"),
        (f"READ {PHY} OUTPUT voltage0 hardwaregain\r\n", b"14\n-10.000000 dB\0\n"),
        (f"WRITE {PHY} DEBUG loopback 2\r\n1\0READ {PHY} DEBUG loopback\r\n", b"2\n2\n1\0\n"),
        (f"WRITE {PHY} nothing 2\r\n1\0READ nobody x\r\n", b"-2\n-19\n"),
        (f"OPEN {DAC} 2 00000003 CYCLIC\r\nWRITEBUF {DAC} 8\r\n12345678CLOSE {DAC}\r\n", b"0\n0\n8\n0\n"),
        (f"READBUF {ADC} 8\r\nCLOSE {ADC}\r\n", b"-9\n-6\n"),
        (f"TIMEOUT 1\r\nOPEN {ADC} 1048576 00000003\r\nREADBUF {ADC} 8\r\n", b"0\n0\n-110\n"),
    ],
)
def test_replies(talk, requests, replies):
    assert talk(requests) == replies


def test_only_the_first_chunk_of_a_read_has_the_mask(talk):
    replies = talk(f"OPEN {ADC} 4 00000003\r\nREADBUF {ADC} 32\r\n")
    assert (replies[:14], replies[30:33], len(replies)) == (b"0\n16\n00000003\n", b"16\n", 49)


@pytest.mark.parametrize(
    ("request_", "number"),
    [
        (f"OPEN {ADC} {2**24 + 2} 00000003", errno.ENOMEM),
        (f"SET {ADC} BUFFERS_COUNT 64\r\nOPEN {ADC} {2**21} 00000003", errno.ENOMEM),
        (f"OPEN {DAC} {2**24} 00000003\r\nOPEN {ADC} 2 00000003", errno.ENOMEM),
        (f"SET {ADC} BUFFERS_COUNT 65", errno.EINVAL),
        (f"OPEN {ADC} 4 00000003\r\nREADBUF {ADC} {2**26 + 4}", errno.EINVAL),
        (f"OPEN {DAC} 4 00000003\r\nWRITEBUF {DAC} 20", errno.EINVAL),
        (f"WRITE {PHY} xo_correction {2**16 + 1}", errno.E2BIG),
        ("READ " + "x" * 1024, errno.E2BIG),
    ],
    ids=lambda value: str(value)[:40],
)
def test_sizes_beyond_the_limits_are_refused_at_once(talk, request_, number):
    assert talk(request_ + "\r\n").endswith(b"%d\n" % -number)


WORDS = st.sampled_from(
    [PHY, DAC, ADC, "INPUT", "OUTPUT", "DEBUG", "BUFFER", "voltage0", "hardwaregain", "loopback", "BUFFERS_COUNT",
     "00000003", "00000001", "ffffffff", "CYCLIC", "0", "1", "8", "-8", "64", "9" * 10, "9" * 30, "²"]
)  # fmt: skip
VERBS = st.sampled_from(["READ", "OPEN", "CLOSE", "READBUF", "SET", "TIMEOUT", "GETTRIG", "HELP"])
SOUND = st.sampled_from(
    [f"OPEN {ADC} 64 00000003", f"OPEN {ADC} 3 00000002", f"READBUF {ADC} 256", f"CLOSE {ADC}", f"CLOSE {DAC}",
     f"OPEN {DAC} 8 00000003", f"OPEN {DAC} 8 00000001 CYCLIC", f"SET {ADC} BUFFERS_COUNT 1",
     f"WRITEBUF {DAC} 4\r\n\xff\x7f\x01\x02", f"WRITEBUF {DAC} 16\r\n0123456789abcdef"]
)  # fmt: skip
LINES = st.one_of(SOUND, st.builds(lambda verb, words: " ".join([verb, *words]), VERBS, st.lists(WORDS, max_size=4)))


@settings(max_examples=200)
@given(st.lists(LINES, max_size=12))
def test_any_requests_leave_the_stream_in_step(talk, lines):
    assert talk("\r\n".join([*lines, "VERSION\r\n"]).encode("latin-1")).endswith(VERSION)


@given(st.lists(st.one_of(LINES.map(lambda line: line.encode("latin-1") + b"\r\n"), st.binary(max_size=20))), st.data())
def test_any_bytes_cut_off_anywhere_free_the_buffers(talk, parts, data):
    requests = b"".join(parts)
    talk(requests[: data.draw(st.integers(0, len(requests)))])
    assert talk(f"OPEN {DAC} 2 00000003 CYCLIC\r\n") == b"0\n"


VALUES = st.one_of(
    st.integers(-100, 7 * 10**9).map(str),
    st.floats().map(repr),
    st.text(max_size=6),
    st.sampled_from(["0", "1", "2", "0.5", "-3 dB", "manual", "ERROR", "0x80000088 -1", "TX 3 INT 4\n1,1\n", ""]),
)


@settings(max_examples=200)
@given(st.lists(st.tuples(st.sampled_from(sorted(load_description().files)), VALUES), min_size=1, max_size=6))
def test_no_written_values_stop_the_receiver(talk, writes):
    requests = "".join(f"WRITE {' '.join(where)} {len(value.encode())}\r\n{value}" for where, value in writes)
    replies = talk(f"{requests}OPEN {ADC} 64 00000003\r\nREADBUF {ADC} 256\r\n")
    assert replies[:-256].endswith(b"\n0\n256\n00000003\n")


def test_connections_beyond_the_limit_are_closed_and_the_rest_are_served():
    with virtual_pluto() as emulator, ExitStack() as stack:

        def ask():
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=60))
            try:
                connection.sendall(b"VERSION\r\n")
                return connection.recv(100)
            except ConnectionError:
                return b""

        port = int(emulator.uri.rpartition(":")[2])
        assert [ask() for _ in range(MAX_CONNECTIONS + 1)] == [VERSION] * MAX_CONNECTIONS + [b""]
        stack.close()
        wait_until(lambda: ask() == VERSION)
