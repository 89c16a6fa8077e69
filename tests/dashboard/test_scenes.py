"""What each scene's text says does happen. The figures here are those of the texts."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from testbed.dashboard import demo_scenes as scenes
from testbed.iq.stream import Block
from testbed.link.simulation import SEED, SimulatedTransmitter
from testbed.receiver.receiver import Receiver, ReceiverSettings
from testbed.scoring.scoreboard import Scoreboard
from testbed.scoring.scorer import Scorer

N_BURSTS = 16


@cache
def bursts_of(scene, n_bursts=N_BURSTS, **changes):
    transmitter = SimulatedTransmitter(replace(scene.simulation, **changes))
    receiver, scorer = Receiver(ReceiverSettings(transmitter.waveform, seed=SEED)), Scorer(scene.estimators)
    bursts = []
    for _ in range(n_bursts):
        truths = []
        (burst,) = receiver.receive([Block(transmitter.next_period(truths.append))])
        bursts.append(scorer.scored(replace(burst, true_channel=truths[0])))
    assert all(burst.reference.is_true for burst in bursts)
    return bursts


def nmse(scene, **changes):
    """As the scoreboard gives it."""
    scoreboard = Scoreboard()
    for burst in bursts_of(scene, **changes):
        scoreboard.add(burst)
    return {text: standing.nmse_db for text, standing in scoreboard.standings().items()}


def evm(scene, kind="weighted_evm_db", **changes):
    """The weighted one is the window's, and evm_db the plain one."""
    bursts = bursts_of(scene, **changes)
    return {text: np.median([getattr(burst.scores[text], kind) for burst in bursts]) for text in scene.estimators}


def n_symbols(scene):
    return len(np.unique(bursts_of(scene)[0].observation.layout.data.rows))


def test_blind_against_trained():
    errors, evms = nmse(scenes.BLIND), evm(scenes.BLIND)
    assert n_symbols(scenes.BLIND) == 251
    for trained in ("ls", "ls-dft"):
        assert errors["csc"] < errors[trained] - 15 and 0 < evms[trained] - evms["csc"] < 3


def test_few_symbols_against_many():
    few, many = nmse(scenes.FEW_SYMBOLS), nmse(scenes.BLIND)
    assert replace(scenes.FEW_SYMBOLS.simulation, length=1500) == scenes.BLIND.simulation
    assert n_symbols(scenes.FEW_SYMBOLS) == 8
    assert 0 < few["ls-dft"] - few["csc"] < 8 and many["csc"] < few["csc"] - 10
    assert [few["ls"], few["ls-dft"]] == pytest.approx([many["ls"], many["ls-dft"]], abs=1.5)


def test_where_a_blind_search_fails():
    bursts, means = bursts_of(scenes.FAILURE, n_bursts=100), nmse(scenes.FAILURE, n_bursts=100)
    trained, csc, beam = (
        np.array([burst.scores[text].nmse_db for burst in bursts]) for text in scenes.FAILURE.estimators
    )
    assert 0 < np.mean(csc > -10) < 0.25 and np.mean(csc < trained) > 0.5
    assert means["csc"] > means["ls-dft"] and beam.max() < -20


def test_a_null_with_a_prefix():
    bursts = bursts_of(scenes.NULL_PREFIX)
    carriers, truth = bursts[0].observation.waveform.carriers, np.abs(bursts[0].reference.response)
    assert truth / truth.max() == pytest.approx(np.abs(np.sin(np.pi * (carriers - 10) / 64)), abs=0.01)
    assert max(nmse(scenes.NULL_PREFIX).values()) < -35 and min(evm(scenes.NULL_PREFIX, "evm_db").values()) > -15
    assert all(burst.fcs_ok for burst in bursts)


def test_a_null_with_padding():
    assert max(evm(scenes.NULL_PADDING, "evm_db").values()) < -15
    assert min(evm(scenes.NULL_PADDING, "evm_db", equaliser="overlap-add").values()) > -15


def test_a_walking_user():
    errors = nmse(scenes.WALKING, n_bursts=8)
    assert bursts_of(scenes.WALKING, n_bursts=8)[0].n_samples / 20e6 == pytest.approx(2.7e-3, abs=5e-5)
    assert errors["ls-dft+pd:window=50,every=25"] < errors["ls-dft"] - 10


def test_a_channel_longer_than_the_guard():
    long, short = evm(scenes.LONG_CHANNEL), evm(scenes.LONG_CHANNEL, channel="hiperlan2-a")
    assert all(long[text] > -28 and short[text] < long[text] - 10 for text in long)
    assert max(burst.snr_db for burst in bursts_of(scenes.LONG_CHANNEL)) < scenes.LONG_CHANNEL.simulation.snr_db - 10
    profile = SimulatedTransmitter(scenes.LONG_CHANNEL.simulation).air.air.profile
    assert np.ptp(profile.delays_s(20e6)) == pytest.approx(1.76e-6)
