import itertools
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from virtual_pluto import virtual_pluto
from waiting import wait_until


@pytest.fixture
def emulator():
    with virtual_pluto(snr_db=60) as emulator:
        yield emulator


@pytest.fixture
def fake_iio(monkeypatch):
    """For every address but an emulator's: with it, not even a broken guard could reach libiio."""
    iio = SimpleNamespace(Context=Mock(side_effect=AssertionError("libiio was reached")))
    monkeypatch.setattr("testbed.radio.pluto.radio.load_libraries", lambda: (iio, None))
    return iio


class Running:
    """A `testbed` command in a process of its own, with all that it prints in one file."""

    def __init__(self, start, log, arguments):
        self._log = log
        with log.open("w") as file:
            self.process = start(*arguments, stdout=file, stderr=file)

    @property
    def output(self):
        return self._log.read_text()

    def until(self, condition):
        wait_until(lambda: self.process.poll() is not None or condition())
        assert condition(), self.output
        return self

    def until_it_says(self, text):
        return self.until(lambda: text in self.output)

    def ends(self, status=0, signal=None):
        if signal:
            self.process.send_signal(signal)
        assert self.process.wait(300) == status, self.output
        assert "Traceback" not in self.output, self.output
        return self.output


@pytest.fixture
def start(start, tmp_path):
    logs = (tmp_path / f"process-{number}.log" for number in itertools.count())
    return lambda *arguments: Running(start, next(logs), arguments)


@pytest.fixture
def command(command):
    """Returns all that the command printed, as one text."""
    return lambda *arguments, **options: "".join(command(*arguments, **options))
