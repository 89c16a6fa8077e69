"""Sources and sinks by their address: a file, a pipe or `tcp://HOST:PORT`. Radios are in `radio.pluto`."""

import re
from collections.abc import Callable
from pathlib import Path

from testbed.common.errors import UsageError
from testbed.iq.datatypes import CF32, Datatype
from testbed.iq.formats.table import open_file
from testbed.iq.memory import open_memory
from testbed.iq.options import SourceOptions
from testbed.iq.outputs import Paths, is_stream
from testbed.iq.pipe import PipeSource
from testbed.iq.recording import FileSource, Recording
from testbed.iq.stream import Sink, Source, StreamInfo
from testbed.iq.writers import open_writer

__all__ = ["Address", "SourceOptions", "is_file", "is_radio", "is_socket", "open_sink", "open_source", "open_stored"]

Address = str | Path | Recording  # the last is in memory


def is_radio(address: Address) -> bool:
    """Whether this is a libiio URI."""
    return isinstance(address, str) and address.lower().startswith(("ip:", "usb:", "serial:", "local:"))


def is_socket(address: Address) -> bool:
    return isinstance(address, str) and address.lower().startswith("tcp:")


def is_file(address: Address) -> bool:
    """Whether the address names stored samples, which can be read again, and no radio, socket or pipe."""
    return isinstance(address, Recording) or not (is_radio(address) or is_socket(address) or is_stream(Path(address)))


def open_source(
    address: Address, options: SourceOptions | None = None, waiting: Callable[[], None] | None = None
) -> Source:
    """The samples at their own rate, which `info` may not know; `Resampled` brings them to a waveform's clock.

    A socket is open once its first samples have come. Until then `waiting` is called every 0.1 s, and may raise.
    """
    options = options or SourceOptions()
    if is_socket(address):
        from testbed.iq.zeromq import ZmqSource

        return ZmqSource(str(address), options, waiting)
    if not isinstance(address, Recording) and is_stream(_path(address)):
        return PipeSource(str(address), options)
    return open_stored(address, options)


def open_stored(address: Address, options: SourceOptions) -> FileSource:
    """A file, or samples in memory."""
    return open_memory(address, options) if isinstance(address, Recording) else open_file(_path(address), options)


def open_sink(
    address: str | Path, info: StreamInfo, format: str | None = None, force: bool = False, inputs: Paths = ()
) -> Sink:
    """`format` is a SigMF sample type. `force` allows overwriting any file but those of the recordings `inputs`."""
    if is_socket(address):
        from testbed.iq.zeromq import ZmqSink

        if format and Datatype.named(format) != CF32:
            raise UsageError(f"samples go over tcp:// as {CF32.name}; leave out --format")
        return ZmqSink(str(address), info)
    if re.fullmatch(r"\d+(\.\d+){3}(:\d+)?", str(address)):
        raise UsageError(f"{address} looks like a host; write ip:{address} for a radio, or ./{address} for a file")
    return open_writer(_path(address), info, format, force, inputs)


def _path(address: str | Path) -> Path:
    if is_radio(address):
        raise UsageError(f"{address} is a radio, where a file or tcp://HOST:PORT is needed")
    if re.match(r"\w{2,}://", str(address)) or not str(address).strip() or "\0" in str(address):
        raise UsageError(f"cannot open {str(address)!r}; give a file, tcp://HOST:PORT or a radio's ip:HOST")
    return Path(address).expanduser()
