"""The list of frames, its filter, and the scores that follow it, as a window gets them."""

import json
from contextlib import closing, contextmanager
from dataclasses import asdict, replace

import numpy as np
import pytest
from mixed_traffic import ALICE, BOB, FRAMES, write_mixed_traffic
from waiting import wait_until

import testbed
from testbed.common.errors import UsageError
from testbed.link.reception import Reception
from testbed.link.remote import wire
from testbed.link.remote.client import Client
from testbed.link.remote.controls import Play, Request, Seek, SetEstimators, SetFilter, Step
from testbed.link.remote.frames import FCS, FRAMES_AT_ONCE, FrameFilter, FrameList, Frames, Range, address_of
from testbed.link.remote.publisher import Publisher
from testbed.link.remote.replay import Replay
from testbed.link.remote.server import Server
from testbed.link.rx_settings import RxSettings

ESTIMATORS = ("ls", "ls-dft+pd")
pytestmark = pytest.mark.filterwarnings("ignore::testbed.TestbedWarning")


class Watcher:
    """Keeps the newest of each part, as a window does."""

    def __init__(self, publisher, client):
        self.publisher, self._client, self.frames = publisher, client, FrameList()
        self.status = self.burst = self.standings = None

    def until(self, condition):
        def step():
            self.publisher.step() if isinstance(self.publisher, Replay) else self.publisher.flush()
            for report in self._client.poll():
                vars(self).update({part: vars(report)[part] or vars(self)[part] for part in PARTS})
                if report.frames is not None:
                    self.frames.take(report.frames)
            return all(vars(self)[part] for part in ("status", "standings")) and condition()

        wait_until(step)

    def scores(self, wanted):
        self.publisher.apply(SetFilter(wanted))
        self.until(lambda: self.standings.is_complete and self.standings.coverage.filter == wanted)
        return self.standings


PARTS = "status", "burst", "standings"


@contextmanager
def watching(kind, path):
    with Reception(RxSettings(path, estimators=ESTIMATORS)) as reception:
        reception.add(publisher := kind(reception, Server(), path.parent))
        with closing(Client(publisher.server.address)) as client:
            yield Watcher(publisher, client)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("mixed") / "mixed.sigmf-meta"


@pytest.fixture(scope="module")
def starts(path):
    return write_mixed_traffic(path)


@pytest.fixture(scope="module")
def bursts(path, starts):
    return testbed.receive(path, estimators=ESTIMATORS)


@pytest.fixture(scope="module")
def replay(path, starts):
    with watching(Replay, path) as watcher:
        watcher.publisher.apply(Play(playing=False))
        watcher.until(lambda: watcher.frames.n_heard == len(FRAMES))
        yield watcher


def figures(entry):
    """All but the run time, under the names of a Standing."""
    entry = dict(entry) if isinstance(entry, dict) else asdict(entry)
    if "interval_db" in entry:
        entry["low_db"], entry["high_db"] = entry.pop("interval_db")
    return entry | {"seconds": None}


def check_equal(table, wanted):
    assert list(table) == list(wanted)
    for text, standing in table.items():
        assert figures(standing) == pytest.approx(figures(wanted[text]), abs=1e-3)


def test_the_list_is_what_was_sent(replay, starts, bursts):
    rows, kinds = replay.frames.rows, replay.frames.kinds
    assert rows["time_us"] == pytest.approx(starts / 20, abs=1)
    assert rows["snr_db"] == pytest.approx([burst.snr_db for burst in bursts], abs=0.051)
    for row, frame in zip(rows, FRAMES, strict=True):
        told = (frame.kind, frame.sender or "unknown", "good") if frame.is_good else ("unknown", "unknown", "bad")
        assert (kinds[row["kind"]], address_of(int(row["sender"])), FCS[row["fcs"]]) == told
        assert (row["rate_bps"], row["length"]) == (1e6 * frame.rate_mbps, frame.length)


@pytest.mark.parametrize(
    ("wanted", "flags"),
    [(FrameFilter(), ""), (FrameFilter(sender=BOB), f"--station {BOB}"), (FrameFilter(Range(0, 6e-4)), "--bursts 3")],
    ids=str,
)
def test_the_scores_are_those_of_rx(replay, path, command, wanted, flags):
    summary = json.loads(command(f"rx {path} -e ls -e ls-dft+pd --summary - {flags}").out)
    tables = replay.scores(wanted).tables
    assert list(tables) == ["all", *summary["by_modulation"]]
    for name, table in tables.items():
        check_equal(table, summary["by_modulation"].get(name, summary["estimators"]))


@pytest.mark.parametrize(
    ("wanted", "chosen"),
    [
        (FrameFilter(kind="beacon"), [0, 6]),
        (FrameFilter(rate_bps=24e6, length=Range(500, None)), [1, 4, 5]),
        (FrameFilter(sender="unknown"), [2, 4]),
        (FrameFilter(fcs="bad"), [4]),
        (FrameFilter(kind="beacon", sender=BOB), []),
        (FrameFilter(kind="no such kind"), []),
    ],
    ids=str,
)
def test_a_filters_scores_are_those_of_its_bursts_alone(replay, bursts, wanted, chosen):
    standings = replay.scores(wanted)
    replay.frames.choose(wanted)
    assert replay.frames.chosen.tolist() == chosen
    assert (standings.coverage.n_passed, standings.coverage.n_heard) == (len(chosen), len(FRAMES))
    check_equal(standings.tables["all"], dict(testbed.Scoreboard([bursts[place] for place in chosen])))
    for text, errors in standings.errors.items():
        assert errors.by_carrier[3].max() == standings.tables["all"][text].bursts


def test_a_limit_takes_the_row_that_shows_that_figure(replay):
    for place, row in enumerate(replay.frames.rows):
        snr_db, time_s = float(f"{row['snr_db']:.1f}"), float(f"{row['time_us'] / 1e6:.6f}")
        replay.frames.choose(FrameFilter(Range(time_s, time_s), snr_db=Range(snr_db, snr_db)))
        assert replay.frames.chosen.tolist() == [place]


def test_a_replay_moves_among_the_frames_that_pass_and_its_scores_stay(replay):
    standings = replay.scores(FrameFilter(sender=ALICE))
    for control, place in ((Seek(2), 3), (Step(1), 6), (Step(1), 6), (Step(-2), 0), (Seek(99), 6), (Seek(-5), 0)):
        replay.publisher.apply(control)
        replay.until(lambda place=place: replay.burst.frame == place)
    seen = []
    replay.publisher.apply(Play(playing=True, speed=100))
    replay.until(lambda: seen.append(replay.burst.frame) or seen[-1] == 6)
    assert set(seen) - {0} == {3, 6} and replay.standings is standings


def test_scores_that_end_early_say_so(tmp_path):
    write_mixed_traffic(path := tmp_path / "mixed.sigmf-meta")
    with watching(Replay, path) as replay:
        replay.publisher.apply(Play(playing=False))
        replay.scores(FrameFilter(kind="none"))
        path.unlink()
        assert replay.scores(FrameFilter()).coverage.n_passed == 0
        replay.until(lambda: replay.status.fault)
        assert "The scores end after 0 frames" in replay.status.fault


def test_live_scores_start_afresh_with_each_change_and_rx_keeps_its_own(path, bursts):
    with watching(Publisher, path) as live:
        publisher = live.publisher

        def hear():
            for burst in bursts:
                publisher.burst(burst)
            publisher.post_standings()
            publisher.post_status()
            live.until(lambda: live.frames.n_heard == publisher.frames.n_heard and live.standings.coverage.n_heard)
            return live.standings

        assert hear().tables["all"]["ls"].attempted == 8
        assert live.scores(FrameFilter(sender=ALICE)).tables["all"] == {}
        standings = hear()
        assert (standings.coverage.first, standings.coverage.n_passed, live.burst.frame) == (8, 3, 14)
        check_equal(standings.tables["all"], dict(testbed.Scoreboard([bursts[place] for place in (0, 3, 6)])))

        publisher.apply(SetEstimators(("ls",)))
        publisher.burst(bursts[0])  # which was under way
        publisher.burst(publisher.reception.scorer.scored(bursts[3]))
        publisher.burst(replace(bursts[6], scores={}))
        publisher.post_standings()
        live.until(lambda: live.standings.coverage.first == 17 and live.standings.coverage.n_heard == 2)
        assert (live.standings.tables["all"]["ls"].attempted, live.standings.coverage.n_skipped) == (1, 1)
        publisher.reception.run()
        assert publisher.reception.scoreboard.standings()["ls"].attempted == 8


def many(bursts, n_frames, most):
    few, frames = FrameList(), FrameList(most)
    for burst in bursts:
        few.add(burst, 20e6, 20e6)
    part = few.since(0)
    whole, real = (
        {name: np.resize(column, n_frames) for name, column in each.items()} for each in (part.whole, part.real)
    )
    frames.take(Frames(0, 0, n_frames, part.kinds, whole | {"start": np.arange(n_frames)}, real))
    return frames


def test_a_long_list_reaches_a_window_in_pieces_and_whole(bursts):
    frames, mirror, sizes = many(bursts, 110_000, 1 << 20), FrameList(), []
    with closing(Server()) as server, closing(Client(server.address)) as client:
        server.post_frames(frames)

        def step():
            server.serve(None)
            for report in client.poll():
                mirror.take(report.frames)
                mirror.take(report.frames)  # as after a repeated request
                sizes.append(len(report.frames))
            return mirror.n_heard == frames.n_heard

        wait_until(step)
    assert max(sizes) == FRAMES_AT_ONCE and np.array_equal(mirror.rows, frames.rows)


def test_a_live_list_keeps_the_newest_in_flat_memory(bursts):
    frames, mirror = FrameList(most=50), FrameList()
    mirror.choose(FrameFilter(kind="ack"))
    for number in range(2000):
        frames.add(bursts[number % 8], 20e6, 20e6)
        if number % 20 == 19 and not 500 < number < 900:  # the window is away for a while
            mirror.take(frames.since(mirror.n_heard))
            assert mirror.chosen.tolist() == [each for each in range(frames.oldest, number + 1) if each % 8 == 2]
    assert np.array_equal(mirror.rows, frames.rows) and len(frames.rows) == 50
    assert max(len(each.rows.base) for each in (frames, mirror)) <= 200


def test_a_filter_arrives_as_it_was_sent_and_bad_ones_are_refused(bursts):
    request = Request(SetFilter(FrameFilter(Range(0.5, None), "ack", 6e6, Range(1, 2), ALICE, Range(None, 3), "bad")))
    assert wire.decode(Request, wire.encode(request), wire.MAX_REQUEST_BYTES, strict=True) == request
    for make in (lambda: Range(2, 1), lambda: FrameFilter(sender="alice"), lambda: FrameFilter(kind="a\nb")):
        with pytest.raises(UsageError):
            make()
    part = many(bursts, 8, 8).since(0)
    for changes in ({"kinds": ()}, {"real": {}}, {"oldest": 1}, {"whole": part.whole | {"fcs": np.arange(8)}}):
        with pytest.raises(wire.BadMessage):
            replace(part, **changes)
