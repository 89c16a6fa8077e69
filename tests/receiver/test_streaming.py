"""What the receiver finds in a stream, and what it must not."""

import numpy as np
import pytest
from over_the_air import noise, numbered_burst, receive, send

from testbed.iq.stream import Block
from testbed.phy.catalogue import load_waveform
from testbed.receiver.receiver import Receiver
from testbed.receiver.settings import ReceiverSettings

WIFI = load_waveform("wifi")


def results(bursts):
    return [(b.start, b.psdu, b.snr_db, b.cfo_hz, b.clock_ppm, b.evm_db, b.scores["ls"].nmse_db) for b in bursts]


@pytest.mark.parametrize("name", ["wifi", "hiperlan2-zp:preamble=broadcast", "full"])
def test_results_do_not_depend_on_the_block_size(name):
    waveform = load_waveform(name)
    air = {"channel": "hiperlan2-b", "snr_db": 9, "cfo_hz": 90e3, "clock_ppm": 20, "dc_db": -10}
    _, samples = send(waveform, 8, length=216, gap=37, **air)
    whole, counts = receive(waveform, samples, length=216, estimators=["ls"])
    assert len(whole) == 8
    for block in (1, 61, 1000, 4096):
        bursts, other_counts = receive(waveform, samples, block, length=216, estimators=["ls"])
        assert results(bursts) == results(whole)
        assert other_counts == counts


@pytest.mark.parametrize("name", ["wifi", "wifi-zp", "hiperlan2:preamble=downlink", "comb", "sc-fde"])
def test_bursts_are_found_from_the_first_sample_to_the_last_with_no_gap(name):
    waveform = load_waveform(name)
    sent, pieces = zip(*(numbered_burst(waveform, number) for number in range(3)), strict=True)
    bursts, _ = receive(waveform, np.concatenate(pieces))
    assert tuple(burst.psdu for burst in bursts) == sent
    if waveform.oversampling == 1:
        assert [burst.start for burst in bursts] == [number * len(pieces[0]) for number in range(3)]


@pytest.mark.parametrize("name", ["wifi", "blind", "hiperlan2:preamble=downlink", "fading-tone"])
def test_noise_dc_and_tones_yield_no_burst(name, rng):
    count = 1_000_000
    hiss, time = noise(rng, count), np.arange(count)
    tone, keyed = np.exp(0.3j * time), time % 1000 < 170
    signals = [hiss, 0 * hiss, 0 * hiss + 1, hiss + 100, tone, hiss + tone, 0.01 * hiss + keyed * tone, hiss * keyed]
    for samples in [*signals, 1e-3 * hiss + keyed, np.convolve(hiss, np.ones(3))]:
        assert receive(load_waveform(name), samples, 1 << 16)[0] == []


@pytest.mark.parametrize("level", [1e-9, 1, 3e4, 1e9])
def test_level_and_dc_change_nothing(level):
    sent, samples = send(WIFI, 3, 54, 300, snr_db=28, cfo_hz=150e3, dc_db=10)
    bursts, _ = receive(WIFI, level * samples)
    assert [burst.psdu for burst in bursts] == sent
    assert [burst.evm_db for burst in bursts] == pytest.approx([-28.9] * 3, abs=0.7)  # 52 carriers in 64
    assert [burst.level_dbfs for burst in bursts] == pytest.approx([20 * np.log10(level)] * 3, abs=0.3)


def test_no_burst_spans_a_gap_and_none_is_counted_as_missed_there():
    sent, samples = send(WIFI, 5, length=100, snr_db=30)
    each = len(samples) // 5
    cut, resume = each + each // 2, 3 * each
    receiver = Receiver(ReceiverSettings(WIFI))
    bursts = receiver.feed(Block(samples[:cut])) + receiver.feed(Block(samples[resume:], resume, gap=True))
    bursts += receiver.flush()
    assert [(burst.start, burst.psdu) for burst in bursts] == [(400 + n * each, sent[n]) for n in (0, 3, 4)]
    assert (receiver.counts.gaps, receiver.counts.cut, receiver.counts.missed) == (1, 1, 0)


def test_bursts_that_fade_away_are_counted_as_missed():
    _, samples = send(WIFI, 5, length=100, snr_db=30)
    samples.reshape(5, -1)[1:3] = 0
    bursts, counts = receive(WIFI, samples)
    assert ([burst.number for burst in bursts], counts.missed) == ([0, 3, 4], 2)


def test_a_burst_inside_the_length_of_a_false_header_is_found(rng):
    _, long = numbered_burst(WIFI, rate=6, length=4095)
    psdu, short = numbered_burst(WIFI, 1, length=100)
    for silence in (500, 120_000):  # the file ends within the claimed length, or after it
        samples = np.r_[long[:480], np.zeros(300), short, np.zeros(silence)]
        bursts, _ = receive(WIFI, samples + noise(rng, len(samples), 1e-3), 4096)
        assert [burst.psdu for burst in bursts if burst.fcs_ok] == [psdu]


def test_a_strong_burst_is_heard_over_a_weak_one():
    _, weak = numbered_burst(WIFI, 0, length=1000)
    psdu, strong = numbered_burst(WIFI, 1, length=100)
    weak[3000 : 3000 + len(strong)] += 10 * strong
    assert [(burst.fcs_ok, burst.psdu == psdu) for burst in receive(WIFI, weak)[0]] == [(False, False), (True, True)]


def test_without_a_header_a_spoilt_burst_is_still_known_by_its_number():
    waveform = load_waveform("comb", code="none", constellation="qpsk")
    sent, samples = send(waveform, 6, snr_db=6)
    bursts, _ = receive(waveform, samples[len(samples) // 2 :])
    assert [(burst.number, burst.fcs_ok) for burst in bursts] == [(3, False), (4, False), (5, False)]
    for burst in bursts:
        wrong = (int.from_bytes(burst.psdu) ^ int.from_bytes(sent[burst.number])).bit_count()
        assert burst.bit_errors == wrong or wrong > 2 * burst.length  # unless the scrambler's state was hit
    assert all(burst.number is None for burst in receive(waveform, samples, seed=99)[0])


def test_a_burst_too_spoilt_to_show_its_number_is_failed_and_not_missed(rng):
    _, samples = send(WIFI, 3, length=500, snr_db=30)
    middle = samples.reshape(3, -1)[1, 900:-400]
    middle[:] = noise(rng, len(middle))
    bursts, counts = receive(WIFI, samples)
    assert ([burst.number for burst in bursts], counts.fcs_failed, counts.missed) == ([0, None, 2], 1, 0)


@pytest.mark.parametrize("piece_samples", [100, 5000])
@pytest.mark.parametrize("block", [3000, 1 << 20])
def test_pieces_in_other_threads_change_nothing(piece_samples, block, monkeypatch, rng):
    _, bad_header = numbered_burst(WIFI, 0, length=100)
    bad_header[320:400] *= -1
    _, overlapped = numbered_burst(WIFI, 0, length=1000)
    overlapped[3000:][: len(bad_header)] += 10 * numbered_burst(WIFI, 1, length=100)[1]
    pieces = [send(WIFI, 12, rate, 200, snr_db=snr_db)[1] for rate, snr_db in [(54, 30), (24, 30), (54, 16.5)]]
    samples = np.concatenate([pieces[0], bad_header, pieces[1], overlapped, pieces[0], pieces[2], pieces[1][:-600]])

    def heard(piece_samples):
        monkeypatch.setattr("testbed.receiver.search.PIECE_SAMPLES", piece_samples)
        monkeypatch.setattr("testbed.receiver.batching.PIECE_SAMPLES", piece_samples)
        bursts, counts = receive(WIFI, samples, block)
        return [(burst.start, burst.psdu, burst.evm_db, burst.bit_errors) for burst in bursts], counts

    bursts, counts = heard(10**9)
    assert counts.fcs_failed > 1 and counts.cut == 1 and counts.detected > counts.header_ok + 1
    assert heard(piece_samples) == (bursts, counts)
