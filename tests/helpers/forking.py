"""Child processes that start at once, because they are forked from a server that has loaded testbed and its kernels.

A new Python takes two seconds to get that far. A forked child is a real process with its own pipes, signals and exit,
but it cannot show what is imported and when. Tests of that use `subprocess` itself.
"""

import atexit
import functools
import gc
import importlib
import inspect
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

CAPTURE = Path(__file__).parents[2] / "captures" / "simulated-wifi.sigmf-meta"
PRELOADED = [
    *(f"testbed.cli.{name}" for name in ("tx", "sweep", "dashboard")),
    *(f"testbed.link.remote.{name}" for name in ("worker", "radio_sender", "simulated_sender")),
    "testbed.experiments.runner",
]
READ_AT_START = ("PYTHON", "NUMBA", "LANG", "LC_")  # a child that changes such a variable cannot be forked
SERVER_VARIABLE = "TESTBED_TESTS_FORK_SERVER"


class Popen(subprocess.Popen):
    """For a command of the form `python [-P] -m MODULE ...` or `python [-P] -c CODE ...`."""

    def _execute_child(self, *arguments):
        given = SimpleNamespace(**inspect.signature(super()._execute_child).bind(*arguments).arguments)
        assert given.args[0] == sys.executable and not given.preexec_fn
        address, started_with = _server()
        environment = dict(os.environ if given.env is None else given.env)
        if _read_at_start(environment) != started_with:
            self.poll, self.wait = super().poll, super().wait
            return super()._execute_child(*arguments)
        order = {
            "arguments": [str(word) for word in given.args[1:]],
            "folder": str(Path(given.cwd or ".").resolve()),
            "environment": environment,
            "own_session": given.start_new_session,
        }
        streams = [own if fd == -1 else fd for own, fd in enumerate((given.p2cread, given.c2pwrite, given.errwrite))]
        self._line = socket.socket(socket.AF_UNIX)
        weakref.finalize(self, self._line.close)
        self._line.connect(address)
        socket.send_fds(self._line, [b"\0"], streams)
        self._line.sendall(json.dumps(order).encode() + b"\n")
        self._close_pipe_fds(
            given.p2cread, given.p2cwrite, given.c2pread, given.c2pwrite, given.errread, given.errwrite
        )
        self.pid = int.from_bytes(self._line.recv(4, socket.MSG_WAITALL))
        assert self.pid, "the fork server has failed"

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._line], [], [], timeout and max(timeout, 0))[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            status = self._line.recv(4, socket.MSG_PEEK)  # it stays there, for other threads that wait
            assert status, "the fork server has failed"
            self.returncode = int.from_bytes(status, signed=True)
        return self.returncode


def run(command, timeout=300, **options):
    """As `subprocess.run`, with both outputs captured as text."""
    with Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            printed = process.communicate(timeout=timeout)
        finally:
            process.kill()
    return subprocess.CompletedProcess(command, process.returncode, *printed)


def fork_children_of_windows():
    """From now on, the receivers and senders that a window starts are forked too."""
    from testbed.link.remote import child

    child.subprocess = SimpleNamespace(**vars(subprocess) | {"Popen": Popen})


def _read_at_start(environment):
    return {name: value for name, value in environment.items() if name.startswith(READ_AT_START)}


_FIRST_ENVIRONMENT, _FIRST_TEMPDIR = dict(os.environ), tempfile.gettempdir()  # before any test has changed them


@functools.cache
def _server():
    """Its address, and the variables that it started with. It ends with the tests, when its input closes."""
    address = _FIRST_ENVIRONMENT.get(SERVER_VARIABLE)
    if not address:
        folder = tempfile.TemporaryDirectory(dir=_FIRST_TEMPDIR)
        address = f"{folder.name}/socket"
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(address)
            listener.listen()
            server = subprocess.Popen(
                [sys.executable, "-P", __file__, str(listener.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[listener.fileno()],
                env=_FIRST_ENVIRONMENT | {SERVER_VARIABLE: address},
            )
        atexit.register(lambda: (server.communicate(), folder.cleanup()))
    return address, _read_at_start(_FIRST_ENVIRONMENT)


def _load():
    from testbed.cli.main import run as run_command
    from testbed.common.errors import TestbedError
    from testbed.link.rx_settings import RxSettings
    from testbed.link.warm_up import rehearse
    from testbed.radio.pluto.library import load_libraries

    gc.disable()
    for name in PRELOADED:
        importlib.import_module(name)
    with suppress(TestbedError):
        load_libraries()
    fork_children_of_windows()
    rehearse(RxSettings("-", estimators=("ls-dft+pd",)))
    assert run_command(["rx", str(CAPTURE), "--quiet", "-e", "ls"]) == 0
    gc.collect()  # which ends the receiver's threads: a fork would leave them behind
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join(60)
        assert not thread.is_alive(), f"{thread} outlives the receiver"
    gc.freeze()
    gc.enable()


def _serve(listener):
    """Returns only in a child, with its order. Each child has a parent of its own, which reports its pid and status."""
    signal.signal(signal.SIGCHLD, _reap)
    while listener in select.select([listener, sys.stdin], [], [])[0]:
        with listener.accept()[0] as line:
            if os.fork():
                continue
            listener.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            streams = socket.recv_fds(line, 1, 3)[1]
            with line.makefile() as text:
                order = json.loads(text.readline())
            if not (pid := os.fork()):
                return streams, SimpleNamespace(**order)
            for stream in streams:
                os.close(stream)
            with suppress(OSError):
                line.sendall(pid.to_bytes(4))
                line.sendall(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]).to_bytes(4, signed=True))
            os._exit(0)
    os._exit(0)


def _reap(*_):
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _become(streams, order):
    """Do what Python does with the order's arguments."""
    for own, stream in enumerate(streams):
        os.dup2(stream, own)
        os.close(stream)
    for own, name in enumerate(("stdin", "stdout", "stderr")):
        buffering, errors = (1, "backslashreplace") if name == "stderr" else (-1, None)
        stream = open(own, "w" if own else "r", buffering, errors=errors, closefd=False)  # noqa: SIM115
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # under nohup too, a test's signal must arrive
    if order.own_session:
        os.setsid()
    os.chdir(order.folder)
    os.environ.clear()
    os.environ.update(order.environment | {SERVER_VARIABLE: _server()[0]})
    if order.arguments[0] == "-P":
        del order.arguments[0]
    else:
        sys.path.insert(0, order.folder)
    flag, target, *sys.argv[1:] = order.arguments
    del sys.modules["__main__"].__file__  # or multiprocessing would run this file in its workers
    if flag == "-c":
        exec(target, {"__name__": "__main__"})
    else:
        if target in PRELOADED:
            del sys.modules[target]
        runpy.run_module(target, run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _load()
    _become(*_serve(socket.socket(fileno=int(sys.argv[1]))))
