"""What a live receiver tells its windows around a change of tuning, and when it falls behind."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
from dashboard_helpers import write_recording

from testbed.iq.stream import Block
from testbed.link.reception import Reception
from testbed.link.remote import publisher as module
from testbed.link.remote.controls import Tune
from testbed.link.remote.server import Server
from testbed.link.rx_settings import RxSettings


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    return clock


@pytest.fixture
def publisher(clock, tmp_path, address):
    path = write_recording(tmp_path / "room.sigmf-data", 1)
    with Reception(RxSettings(path, estimators=("ls",))) as reception:
        reception.source.tune = lambda *_: None
        made = module.Publisher(reception, Server(address), tmp_path)
        yield made
        made.close()


def test_nothing_from_before_tuning_stays_in_the_spectrum_or_the_diagnosis(publisher, clock, rng):
    noise, counts = rng.standard_normal(8192).view(complex), publisher.reception.counts
    publisher.block(Block(noise, 0))
    loud_db = publisher.spectra.take()
    publisher.reception.position = 4096
    publisher.apply(Tune(gain_db=0))
    publisher.block(Block(noise / 100, 9000, gap=True))
    assert publisher.spectra.take() == pytest.approx(loud_db - 40)
    counts.detected = counts.cut = 1  # the burst that was under way
    publisher.post_status()
    clock.now_s, counts.samples = module.RECENT_S, 10**6
    assert publisher.diagnosis().startswith("No preamble")


def test_a_skipped_burst_does_not_blank_the_plots(publisher, clock, monkeypatch):
    (scored,) = (burst for _ in range(9) for burst in publisher.reception.step())
    posted = []
    monkeypatch.setattr(publisher.server, "post", lambda part, _: posted.append((part, clock.now_s)))
    for clock.now_s, burst in [(0, scored), (3, replace(scored, scores={})), (11, replace(scored, scores={}))]:
        publisher.burst(burst)
    assert posted == [("burst", 0), ("burst", 11)]
