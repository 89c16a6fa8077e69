"""The trackers that papers on 802.11p compare with. `ls+sta`, and so on, are the published methods.

All four take each symbol's hard decisions as pilots, and so get a raw estimate from that symbol alone. They differ in
how they keep wrong decisions and noise out. All are causal: what a symbol teaches serves from the next one on.

The sources are:

- sta: Fernandez, Stancil and Bai, Dynamic Channel Equalization for IEEE 802.11p Waveforms in the Vehicle-to-Vehicle
  Channel, Allerton Conference, 2010.
- cdp: Zhao, Cheng, Wen, Jiao and Wang, Channel Estimation Schemes for IEEE 802.11p Standard, IEEE Intelligent
  Transportation Systems Magazine 5(4), 2013.
- trfi: Kim, Oh, Shin and Mun, Time and Frequency Domain Channel Estimation Scheme for IEEE 802.11p, IEEE ITSC, 2014.
- lms: the equaliser of that name in https://github.com/bastibl/gr-ieee802-11, with its step of 0.5.

We have read only the abstracts of the papers, and for cdp that of a report on it by Zhao and Cheng. The steps, and the
defaults of sta, follow the public code of Gizzini, Chafii, Nimr and Fettweis, Deep Learning Based Channel Estimation
Schemes for IEEE 802.11p Standard, IEEE Access 8, 2020.

These choices are ours. lms updates the pilot carriers too. sta averages fewer carriers at the band's edges, and first
takes out the channel's mean delay. trfi holds the values of the outermost reliable carriers beyond them.
"""

from collections.abc import Callable

import numpy as np

from testbed.common.arrays import Complex, Mask
from testbed.estimators.delay_profiles import slope_delay
from testbed.estimators.model import Estimate, Observation, Track
from testbed.estimators.needs import ALPHABET
from testbed.estimators.options import Option
from testbed.estimators.refiners.tracking import check_has_no_gain
from testbed.estimators.registry import estimator
from testbed.phy.constellations import nearest_points

# From a row, its raw estimate and the response that it was decided with, both (n_used,), to the next response.
Update = Callable[[int, Complex, Complex], Complex]


@estimator(
    "sta",
    source="Fernandez, Stancil and Bai 2010",
    refiner=True,
    needs=[ALPHABET],
    options={
        "alpha": Option(2.0, "a new symbol has the weight 1 / alpha", low=1, high=10**6),
        "beta": Option(2, "carriers on each side in the average", low=0, high=1000),
        "align": Option(True, "average with the delay of the start's channel taken out, as if timed to it"),
    },
)
def sta(observation: Observation, start: Estimate, alpha: float, beta: int, align: bool) -> Estimate:
    """Spectral-temporal averaging: a mean over neighbouring carriers, then a running mean over the symbols."""
    carriers = observation.waveform.carriers
    firsts, stops = np.searchsorted(carriers, carriers - beta), np.searchsorted(carriers, carriers + beta, "right")
    slope = _slope(observation, start, align)

    def update(row: int, raw: Complex, response: Complex) -> Complex:
        sums = np.concatenate([[0], np.cumsum(raw / slope)])
        averaged: Complex = slope * (sums[stops] - sums[firsts]) / (stops - firsts)
        return response + (averaged - response) / alpha

    return _follow(_Symbols(observation), start, update, 1 / alpha)


@estimator("cdp", source="Zhao and others 2013", refiner=True, needs=[ALPHABET])
def cdp(observation: Observation, start: Estimate) -> Estimate:
    """Constructed data pilots: a carrier takes its raw estimate only if that decides the symbol before alike."""
    symbols = _Symbols(observation)

    def update(row: int, raw: Complex, response: Complex) -> Complex:
        return np.where(symbols.is_reliable(row, raw, response), raw, response)

    return _follow(symbols, start, update)


@estimator("trfi", source="Kim and others 2014", refiner=True, needs=[ALPHABET])
def trfi(observation: Observation, start: Estimate) -> Estimate:
    """The reliability test of cdp; the carriers that fail it are interpolated by a cubic spline."""
    from scipy.interpolate import CubicSpline

    symbols, carriers = _Symbols(observation), observation.waveform.carriers

    def update(row: int, raw: Complex, response: Complex) -> Complex:
        is_reliable = symbols.is_reliable(row, raw, response)
        if is_reliable.all() or np.count_nonzero(is_reliable) < 2:
            return np.where(is_reliable, raw, response)
        places = carriers[is_reliable]
        # Beyond the outermost reliable carriers it holds their values, since a cubic would run away.
        return np.asarray(CubicSpline(places, raw[is_reliable])(np.clip(carriers, places[0], places[-1])))

    return _follow(symbols, start, update)


@estimator(
    "lms",
    source="The LMS equaliser of gr-ieee802-11, by Bloessl",
    refiner=True,
    needs=[ALPHABET],
    options={"step": Option(0.5, "the weight of a new symbol", low=1e-6, high=1)},
)
def lms(observation: Observation, start: Estimate, step: float) -> Estimate:
    """Normalised least mean squares: each carrier moves a step towards its raw estimate."""
    return _follow(_Symbols(observation), start, lambda _, raw, old: old + step * (raw - old), step)


class _Symbols:
    """Hard decisions on a burst, a row at a time."""

    def __init__(self, observation: Observation) -> None:
        self.observation, self.sizes = observation, observation.layout.data_sizes

    def decide(self, row: int, response: Complex) -> Complex:
        """(n_used,) what this row most likely sent, with the known cells as they are."""
        layout, gains = self.observation.layout, response * self.sizes[row]
        values = np.divide(self.observation.grid[row], gains, out=np.zeros_like(gains), where=gains != 0)
        points = nearest_points(values.astype(np.complex64), np.maximum(layout.alphabet[row], 0).view(np.uint8))
        sent: Complex = points * self.sizes[row] + layout.known[row]
        return sent

    def is_reliable(self, row: int, raw: Complex, response: Complex) -> Mask:
        """(n_used,) whether the raw estimate decides the row before as the old response does. A pilot's always counts.

        A known cell in the row before is decided between its value and the opposite, as the BPSK training is.
        """
        layout = self.observation.layout
        if not row:
            return np.ones(len(raw), bool)
        received, known = self.observation.grid[row - 1], layout.known[row - 1]
        agrees = self.decide(row - 1, raw) == self.decide(row - 1, response)
        is_reliable: Mask = (agrees & ((received * np.conj(raw * known)).real >= 0)) | (layout.known[row] != 0)
        return is_reliable


def _slope(observation: Observation, start: Estimate, align: bool) -> Complex:
    """(n_used,) the response of the channel's mean delay.

    A mean over neighbours suits a channel near delay 0. A receiver opens its FFT window early, which turns them against
    each other.
    """
    waveform = observation.waveform
    if not align or waveform.n_used < 2:
        return np.ones(waveform.n_used, complex)
    delay, _ = slope_delay(_opening(start), waveform.carriers, waveform.fft_size)
    return waveform.steering(np.array([delay]))[:, 0]


def _opening(start: Estimate) -> Complex:
    return (start.track.responses[0] if start.track else start.response).astype(complex)


def _follow(symbols: _Symbols, start: Estimate, update: Update, weight: float = 1.0) -> Estimate:
    """One update from each symbol after the opening training, in which that symbol has this `weight`."""
    check_has_no_gain(start)
    grid, first = symbols.observation.grid, symbols.observation.waveform.training.symbols
    is_hidden = symbols.observation.layout.is_training & ~symbols.observation.known.any(axis=1)
    responses = [_opening(start)]
    for row in range(first, len(grid) - 1):
        response = responses[-1]
        sent = symbols.decide(row, response)
        raw = np.divide(grid[row], sent, out=response.copy(), where=sent != 0)  # an empty cell teaches nothing
        responses.append(response if is_hidden[row] else update(row, raw, response))
    rows = np.arange(first + 1, len(grid))
    opening = tuple(start.track.spans[0]) if start.track else (0, first or len(grid))
    memory = round(2 / weight - 1)  # the rows in a plain mean that is as noisy
    spans = np.array([opening, *((max(row - memory, 0), row) for row in rows)])
    track = Track(np.r_[0, rows], spans, np.array(responses))
    return Estimate(track.responses.mean(axis=0), track)
