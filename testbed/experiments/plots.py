"""A sweep's results as one figure, with a chart for each panel and plot."""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from testbed.common.arrays import Complex
from testbed.experiments.metrics import AGREEMENT, EXAMPLES, METRICS, TRACE
from testbed.experiments.plan import CRAMER_RAO, FORMULAS, GENIE, KNOWN_DATA, PERFECT, THEORY, Panel, Point
from testbed.experiments.results import Results, in_words
from testbed.experiments.setups import OPTION_PREFIX
from testbed.experiments.simulation import Simulator
from testbed.scoring.intervals import Interval
from testbed.scoring.nmse import align

# Paul Tol's colours, which colour-blind readers can tell apart; the markers tell them apart in grey.
COLOURS = ("#0077bb", "#ee7733", "#009988", "#cc3311", "#33bbee", "#aa4499", "#999933", "#332288", "#ee3377", "#663333")
MARKERS = "osD^vP<>Xh*"
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":")
BENCHMARK_STYLES: dict[str, dict[str, Any]] = {
    KNOWN_DATA: {"color": "black", "marker": "x"},
    GENIE: {"color": "black", "marker": "."},
    CRAMER_RAO: {"color": "#aaaaaa", "linewidth": 3.5, "zorder": 1.5},  # broad, since the genie lies on it
    PERFECT: {"color": "#888888", "marker": "+"},
    **{
        label: {"color": "#555555", "marker": marker, "linewidth": 0.6}
        for label, marker in zip(THEORY, "1234", strict=True)
    },
}
MOST_CURVES = 6  # of estimators, in a chart that holds several values of a second setting
MOST_STEPS = 12  # along an axis that has a tick at each point
CHART_INCHES = (5.2, 4.3)
BOUNDS = "a filled triangle is an upper bound"
NO_ERRORS = "points without errors are left out"

AXES = {
    "snr_db": "SNR (dB)",
    "esn0_db": "Es/N0 (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "symbols": "Data symbols in the burst",
    "length": "Burst length (bytes)",
    "rate": "Rate (Mb/s)",
    "speed_mps": "Speed (m/s)",
    "doppler_hz": "Doppler shift (Hz)",
    "cfo_hz": "Carrier offset (Hz)",
    "clock_ppm": "Clock offset (ppm)",
    "tone_db": "Tone over signal (dB)",
    "bluetooth_db": "Bluetooth over signal (dB)",
    "gain_step_db": "Gain step (dB)",
    "settling_hz": "Carrier offset at the start of the burst (Hz)",
    "others_db": "Each other user over this one (dB)",
    "noise_colour": "Correlation of neighbouring noise samples",
    "user": "User",
    "tx_gain_db": "Transmit gain (dB)",
}


class Chart(NamedTuple):
    panel: Panel
    plot: str
    groups: dict[str, list[Point]]  # by what sets them apart; each gives a curve per estimator


def draw(results: Results) -> Figure | None:
    """None if the sweep asks for no plot."""
    charts = [chart for panel in results.sweep.panels for chart in _charts(panel)]
    if not charts:
        return None
    n_columns = {4: 2, 7: 4, 8: 4}.get(len(charts), min(len(charts), max(3, math.isqrt(len(charts)))))
    n_rows = math.ceil(len(charts) / n_columns)
    labels = dict.fromkeys(label for panel in results.sweep.panels for label in panel.points[0].setup.estimators)
    with rc_context({"text.parse_math": False, "font.size": 9}):  # a title may hold a dollar sign
        figure = Figure((CHART_INCHES[0] * n_columns, CHART_INCHES[1] * n_rows + 0.3), dpi=110, layout="constrained")
        title = f"{results.sweep.title}{' (simulated)' * results.simulated}"
        figure.suptitle(textwrap.fill(title, 60 * n_columns), fontsize=11)
        alike: dict[tuple[str, str | None], Axes] = {}  # charts that are read side by side have one scale
        for number, chart in enumerate(charts, 1):
            twin = None if chart.plot == AGREEMENT else alike.get((chart.plot, chart.panel.x))
            axes = figure.add_subplot(n_rows, n_columns, number, sharey=twin)
            alike.setdefault((chart.plot, chart.panel.x), axes)
            axes.grid(color="#e4e4e4")
            axes.set_axisbelow(True)
            axes.set_title(textwrap.fill(_title(results, chart), 62), fontsize=9.5)
            painter = _Painter(axes, results, chart, list(labels))
            if chart.plot in EXAMPLES:
                painter.example()
            elif chart.plot == AGREEMENT:
                painter.agreement()
            elif chart.plot == TRACE:
                painter.traces()
            else:
                painter.metric()
            painter.legend()
        for axes in alike.values():
            if axes.get_yscale() == "log":
                _widen_to_a_decade(axes)
    return figure


def _widen_to_a_decade(axes: Axes) -> None:
    """Only powers of ten are labelled, and a scale needs two labels."""
    low, high = np.log10(axes.get_ylim())
    top = max(high, math.ceil(low) + 0.05)
    axes.set_ylim(10 ** min(low, math.floor(top) - 1.05), 10**top)


def _charts(panel: Panel) -> Iterator[Chart]:
    for plot in panel.plots:
        if plot == AGREEMENT:
            yield Chart(panel, plot, {"": list(panel.points)})
            continue
        groups = panel.groups(panel.x if plot in METRICS else None)
        named = {in_words(dict(place)): points for place, points in groups.items()}
        n_curves = len(named) * len(panel.points[0].setup.estimators)
        if len(named) <= len(DASHES) and n_curves <= MOST_CURVES and plot not in EXAMPLES:
            yield Chart(panel, plot, named)
        else:
            yield from (Chart(panel, plot, {name: points}) for name, points in named.items())


def _title(results: Results, chart: Chart) -> str:
    parts = [chart.panel.title, *(chart.groups if len(chart.groups) == 1 else ())]
    return f"({chart.panel.name}) " * (len(results.sweep.panels) > 1) + "; ".join(filter(None, parts))


class _Painter:
    def __init__(self, axes: Axes, results: Results, chart: Chart, all_labels: list[str]) -> None:
        self.axes, self.results, self.chart = axes, results, chart
        self._labels, self._all_labels = results.labels(chart.panel), all_labels
        self._drawn: dict[str, Line2D] = {}
        self._remarks: dict[str, None] = {}

    def metric(self) -> None:
        axes, key, metric = self.axes, self.chart.panel.x, METRICS[self.chart.plot]
        values = list(dict.fromkeys(point.place[key] for point in self.chart.panel.points)) if key else []
        is_number = bool(key) and all(type(value) in (int, float) and math.isfinite(value) for value in values)
        for dash, points in zip(DASHES, self.chart.groups.values(), strict=False):
            for index, label in enumerate(self._labels):
                if key and is_number:
                    points = sorted(points, key=lambda point: point.place[key])
                    xs = [point.place[key] for point in points]
                elif key:
                    nudge = 0.6 * ((index + 0.5) / len(self._labels) - 0.5)
                    xs = [values.index(point.place[key]) + nudge for point in points]
                else:
                    xs = [index]
                found = [self.results.measure(point, label, self.chart.plot) for point in points]
                self._curve(label, xs, found, dash, is_number, metric.logarithmic)
        if not is_number:
            names = [str(name)[-32:] for name in values or self._labels]
            slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 45 else {}
            axes.set_xticks(range(len(names)), names, **slant)
            axes.set_xlim(-0.5, len(names) - 0.5)
        elif min(values) > 0 and max(values) >= 30 * min(values) and not str(key).endswith("_db"):
            axes.set_xscale("log")
            axes.set_xticks(values, [f"{value:g}" for value in values])
            axes.set_xticks([], minor=True)
        elif len(values) > 1 and np.diff(sorted(values)).min() >= np.ptp(values) / MOST_STEPS:
            axes.set_xticks(values)
        if is_number:  # points without errors are not drawn, and still belong on the axis
            axes.update_datalim([(value, 1) for value in values], updatey=False)
            axes.autoscale(axis="x")
        if metric.logarithmic and self._drawn:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(
                lambda value, _: f"{value:g}" if value >= 0.01 else f"{value:.0e}".replace("-0", "-")
            )
            axes.yaxis.set_minor_formatter(lambda *_: "")
        shown = list(itertools.chain(*self.chart.groups.values()))
        if self.chart.plot != "fer" and any(map(self._is_partial, shown)):
            self._remarks["some bursts were lost or declined"] = None
        if self.chart.plot == "median_nmse_db" and any(self.results.count(shown, n, "at_floor") for n in self._labels):
            self._remarks["no burst reads below its reference's floor"] = None
        axes.set(xlabel=AXES.get(key or "", key and key.removeprefix(OPTION_PREFIX)), ylabel=metric.axis)

    def agreement(self) -> None:
        pairs = self.results.with_and_without_truth(self.chart.panel)
        for label in (label for label in self._labels if label not in FORMULAS):
            xs = [self.results.measure(true, label, "nmse_db").value for true, _ in pairs]
            self._curve(
                label, xs, [self.results.measure(point, label, "nmse_db") for _, point in pairs], "-", False, False
            )
        low, high = self.axes.get_xlim()
        self.axes.fill_between([low, high], [low - 1, high - 1], [low + 1, high + 1], color="#e0e0e0", zorder=0)
        self._remarks["grey: within 1 dB"] = None
        self.axes.set(xlim=(low, high), ylim=(low - 1, high + 1))
        self.axes.set(xlabel="True mean NMSE (dB)", ylabel="Reported without the truth (dB)")

    def traces(self) -> None:
        for dash, (point,) in zip(DASHES, self.chart.groups.values(), strict=False):
            for label in self._labels:
                found = self.results.trace(point, label)
                self._curve(label, range(len(found)), found, dash, True, False)
        self.axes.set(xlabel="Symbol after the training", ylabel=METRICS["nmse_db"].axis)

    def example(self) -> None:
        """The first trial: the gain through its first symbol, or the response at its last."""
        ((point,),) = self.chart.groups.values()
        simulator, is_phase = Simulator(point.setup), self.chart.plot == "phase"
        if (trial := simulator.trial(0)) is None:
            return
        waveform, truth = trial.observation.waveform, trial.truth
        in_time = truth.channel.is_gain
        xs = np.arange(waveform.fft_size) / waveform.bandwidth_hz * 1e3 if in_time else waveform.carriers

        def show(label: str, rows: Complex, **style: Any) -> None:
            row = np.broadcast_to(rows[waveform.training.symbols if in_time else -1], xs.shape) / waveform.scale
            ys = np.angle(row, deg=True) if is_phase else 20 * np.log10(np.abs(row) + 1e-9)
            ys[1:][np.abs(np.diff(ys)) > 180] = np.nan  # no line across a wrap of the phase
            (self._drawn[label],) = self.axes.plot(xs, ys, **style)

        show("true channel", truth.channel.values, color="#b0b0b0", linewidth=3)
        for label, score in simulator.scores(trial):
            if label in point.setup.estimators and score.estimate:
                rows = align(score.estimate, truth.channel, trial.observation.layout).values
                rows = np.broadcast_to(rows, (trial.observation.layout.n_rows, rows.shape[1]))
                show(label, rows, color=self._style(label)["color"], linewidth=1)
        self.axes.set(
            xlabel="Time (ms)" if in_time else "Carrier", ylabel="Phase (°)" if is_phase else "Magnitude (dB)"
        )

    def legend(self) -> None:
        entries = dict(self._drawn)
        if not entries:
            text = "no errors" if NO_ERRORS in self._remarks else "nothing measured"
            self.axes.text(0.5, 0.5, text, ha="center", transform=self.axes.transAxes)
            self.axes.tick_params(which="both", left=False, labelleft=False)
            return
        if len(self.chart.groups) > 1:
            for dash, name in zip(DASHES, self.chart.groups, strict=False):
                entries[name] = Line2D([], [], color="#444444", linestyle=dash)
        n_rows = math.ceil(len(entries) / max(1, min(4, 72 // (max(map(len, entries)) + 8))))
        self.axes.legend(
            entries.values(),
            entries,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.14 if self.axes.get_xticklabels()[0].get_rotation() == 0 else -0.5),
            ncols=math.ceil(len(entries) / n_rows),
            title="\n".join(self._remarks) or None,
            fontsize=8,
            title_fontsize=7.5,
            handlelength=2.6,
            columnspacing=1.2,
            frameon=False,
        )

    def _is_partial(self, point: Point) -> bool:
        outcome = self.results.outcome(point)
        return bool(outcome.reasons or outcome.column(self._labels[0], "lost").any())

    def _style(self, label: str) -> dict[str, Any]:
        """An estimator looks the same in every chart, if there are colours enough."""
        if label in self.chart.panel.points[0].setup.benchmarks:
            return BENCHMARK_STYLES[label]
        index = (self._all_labels if len(self._all_labels) <= len(COLOURS) else self._labels).index(label)
        return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)], "fillstyle": "none"}

    def _curve(
        self, label: str, xs: Sequence[float], found: list[Interval], dash: str, is_line: bool, logarithmic: bool
    ) -> None:
        """With its confidence interval as a band, or as bars for lone points and error rates, whose bands merge."""
        value, low, high = np.array([each[:3] for each in found], float).reshape(-1, 3).T
        if logarithmic and (value == 0).any():
            self._remarks[NO_ERRORS] = None
            value, low, high = np.where(value == 0, np.nan, [value, low, high])
        if np.isnan(value).all():
            return
        style: dict[str, Any] = {"markersize": 5, "linewidth": 1.2, "marker": "" if is_line and len(xs) > 1 else "_"}
        style |= self._style(label)
        self._drawn[label] = Line2D([], [], **style)
        if len(xs) > 40:
            style["markevery"] = (self._labels.index(label) * 0.02, 0.15)
        self.axes.plot(xs, value, linestyle=dash if is_line else "none", **style)
        if (is_bound := np.isneginf(low)).any():
            self._remarks[BOUNDS] = None
            self.axes.plot(np.array(xs)[is_bound], value[is_bound], "v", color=style["color"], markersize=7)
            low = np.where(is_bound, np.nan, low)
        if is_line and len(xs) > 1 and not logarithmic:
            self.axes.fill_between(xs, low, high, color=style["color"], alpha=0.12, linewidth=0)
        else:
            self.axes.vlines(xs, low, high, color=style["color"], linewidth=1, alpha=0.45 if is_line else 1)
