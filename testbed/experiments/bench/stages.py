"""Run times of the decoder and of estimators, within this process."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from testbed.channel.air import Air
from testbed.estimators.chain import parse_estimator
from testbed.experiments.bench import Measurement
from testbed.experiments.bench.sensitivity import WIFI, over_the_air
from testbed.phy.layout import length_for

N_BURSTS = 50
N_SYMBOLS = 200
N_BITS = 12_000
OFFICE = Air("hiperlan2-a:unit_gain", snr_db=20, cfo_hz=50e3)


def stages(demo_estimators: Sequence[str]) -> Iterator[Measurement]:
    rng = np.random.default_rng(0)
    noise = rng.integers(-100, 101, (N_BURSTS, 2 * N_BITS), np.int16)
    seconds = _median_seconds([partial(WIFI.code.decode, soft, N_BITS) for soft in noise])
    yield Measurement("soft Viterbi", f"{N_BITS / seconds / 1e6:.0f} Mb/s", "54 Mb/s is real time")

    length = length_for(WIFI, WIFI.mode(12), N_SYMBOLS)
    bursts = [burst for seed in range(N_BURSTS) for burst in over_the_air(12, length, OFFICE, seed)]
    observations = [burst.observation for burst in bursts if burst.observation]
    baseline = f"the burst lasts {1e3 * bursts[0].n_samples / WIFI.sample_rate_hz:.2f} ms"
    total = 0.0
    for text in demo_estimators:
        seconds = _median_seconds([partial(parse_estimator(text).run, observation) for observation in observations])
        total += seconds
        yield Measurement(f"{text}, {N_SYMBOLS} QPSK symbols", f"{1e3 * seconds:.2f} ms")
    yield Measurement("those together, as in the demo", f"{1e3 * total:.2f} ms", baseline)


def _median_seconds(calls: Sequence[Callable[[], object]]) -> float:
    spent = []
    for call in calls:
        began = time.perf_counter()
        call()
        spent.append(time.perf_counter() - began)
    return statistics.median(spent)
