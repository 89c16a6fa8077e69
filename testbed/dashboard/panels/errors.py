"""Where each estimator errs: along the carriers, and along the burst."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QComboBox

from testbed.common.arrays import Real
from testbed.common.plurals import counted
from testbed.dashboard.coverage import frame_on_show, frames_covered
from testbed.dashboard.line import Curve, over_carriers
from testbed.dashboard.panels.panel import Cell, PlotPanel, Table
from testbed.dashboard.plot import Plot
from testbed.dashboard.scene import REFERENCE, Scene
from testbed.link.remote.messages import Errors
from testbed.link.report import basis_of, percent
from testbed.scoring.breakdown import Points

ALL_BURSTS, THIS_BURST = "all bursts", "this burst"
METHOD = (
    "NMSE is the squared error there over the mean power of the whole channel, and its mean is that of Scores: true "
    "on a simulated link, else unbiased. A small arrowhead is only an upper limit, where the bursts are too few to "
    "measure so small an error. EVM is weighted as under Scores, and is the median of the bursts."
)


class _ErrorsPanel(PlotPanel):
    place: ClassVar[str]  # the name of x in an exported table
    interval_s = 0.2

    def __init__(self) -> None:
        super().__init__(Plot("", "NMSE (dB)"))
        self.quantity, self.scope = QComboBox(), QComboBox()
        for box, items in ((self.quantity, ("NMSE", "EVM")), (self.scope, (ALL_BURSTS, THIS_BURST))):
            box.addItems(items)
            box.setFocusPolicy(Qt.FocusPolicy.TabFocus)
            box.currentTextChanged.connect(self.reset_axes)
        self.scope.setToolTip("All the bursts that pass the filter, as under Scores, or the one on show")
        self.tools = [self.quantity, self.scope]
        self.add_footnote(n_lines=2)
        self._points: dict[str, Points] = {}
        self._covered = ""
        self._drawn: object = None

    def draw(self, scene: Scene) -> None:
        is_run, quantity = self.scope.currentText() == ALL_BURSTS, self.quantity.currentText()
        if is_run:
            errors = {text: scene.scoreboard.errors.get(text) for text in scene.status.estimators}
        else:
            errors = {text: result.errors for text, result in scene.results().items()}
        plot = self.plots[0]
        drawn = errors, quantity, scene.theme, scene.is_stale, self.view.size(), plot.has_scale, scene.scoreboard
        if drawn == self._drawn and any(errors.values()):  # a run's curves change only twice a second
            return
        self._drawn = drawn
        self._points = {text: self.points_of(each) for text, each in errors.items() if each}
        curves = {text: self._curve(points, quantity) for text, points in self._points.items()}
        curves = {text: curve for text, curve in curves.items() if np.isfinite(curve.y).any()}
        self.span(scene, curves)
        plot.name_axis("y", f"{quantity} (dB)")
        plot.fit_y((curve.y for curve in curves.values()), depth=80)
        plot.show_curves(scene, curves, keep_in_view=True)
        self.say("" if curves else self._why_empty(scene, is_run, quantity))
        self._covered = frames_covered(scene) if is_run else frame_on_show(scene)
        notes = [self._covered]
        if curves:
            notes.append(_run_basis(scene, quantity) if is_run else _burst_basis(scene, quantity))
        if any(curve.is_bound is not None and curve.is_bound.any() for curve in curves.values()):
            notes.append("arrowheads are upper limits")
        if any(np.ptp(counts[counts > 0]) for counts in (self._counts(text, quantity) for text in curves)):
            notes.insert(1, f"not all have every {self.place}")
        if curves and is_run:
            notes += _caveats(scene)
        self.footnote.setText("; ".join(filter(None, notes)))

    def points_of(self, errors: Errors) -> Points:
        raise NotImplementedError

    def span(self, scene: Scene, curves: dict[str, Curve]) -> None:
        raise NotImplementedError

    def table(self) -> Table:
        """Both quantities, whichever is on show."""
        rows: list[list[Cell]] = [
            [text, *point, self._covered]
            for text, points in self._points.items()
            for point in np.transpose(points).astype(float).round(4).tolist()
        ]
        return ["estimator", self.place, *Points._fields[1:], "covers"], rows

    def _counts(self, text: str, quantity: str) -> Real:
        return self._points[text].nmse_bursts if quantity == "NMSE" else self._points[text].evm_bursts

    def _curve(self, points: Points, quantity: str) -> Curve:
        values_db = points.nmse_db if quantity == "NMSE" else points.evm_db
        joined = over_carriers(points.places.astype(int), values_db).joined if self.place == "carrier" else None
        return Curve(
            points.places.astype(float), values_db, joined, points.is_bound > 0 if quantity == "NMSE" else None
        )

    def _why_empty(self, scene: Scene, is_run: bool, quantity: str) -> str:
        if not self._points:
            if is_run and not scene.scoreboard.is_complete:
                return "Scoring the recording"
            if scene.responses() and scene.scoreboard.coverage is None:
                return "This receiver is too old to tell; upgrade testbed on its side"
            return "No estimate to score" if is_run and scene.responses() else scene.why_empty()
        if quantity == "EVM":
            return "This waveform spreads each point over many carriers; see the error per symbol"
        if any(each.bursts for each in scene.standings().values()) if is_run else REFERENCE in scene.responses():
            return "A flat channel is scored sample by sample; see the error per symbol"
        return "No NMSE, since what was sent is not known; try EVM"


class CarrierErrorsPanel(_ErrorsPanel):
    key = "carrier_errors"
    title = "Error per carrier"
    explanation = f"Each estimator's error on each carrier; lower is better. {METHOD} Pilots have no EVM."
    place = "carrier"

    def points_of(self, errors: Errors) -> Points:
        return Points(*errors.by_carrier)

    def span(self, scene: Scene, curves: dict[str, Curve]) -> None:
        if scene.session:
            self.plots[0].span_carriers(scene.session)


class SymbolErrorsPanel(_ErrorsPanel):
    key = "symbol_errors"
    title = "Error per symbol"
    explanation = f"Each estimator's error from the burst's start to its end; lower is better. {METHOD}"
    place = "symbol"

    def points_of(self, errors: Errors) -> Points:
        return Points(*errors.by_symbol)

    def span(self, scene: Scene, curves: dict[str, Curve]) -> None:
        plot = self.plots[0]
        plot.name_axis("x", "Symbol (number, training included)")
        plot.getAxis("bottom").steps = (1,)
        plot.limit("x", 0, 1 + max((float(np.nan_to_num(curve.x[-1])) for curve in curves.values()), default=0))


def _run_basis(scene: Scene, quantity: str) -> str:
    """What the curves are measured against."""
    standings = scene.standings()
    if quantity == "NMSE":
        return f"mean of {basis_of(standings)}"
    n_sent = max((each.bursts for each in standings.values()), default=0)
    n_all = max((round(each.attempted * (1 - (each.declined_share or 0))) for each in standings.values()), default=0)
    counts = {"sent": n_sent, "nearest": n_all - n_sent}
    parts = (f"{counted(count, 'burst')} against the {points} points" for points, count in counts.items() if count)
    return f"median of {', '.join(parts)}"


def _caveats(scene: Scene) -> Iterator[str]:
    standings = scene.standings()
    if warned := [text for text, standing in standings.items() if standing.warning]:
        yield f"Scores warns of {', '.join(warned)}"
    for text, standing in standings.items():
        if standing.declined_share and standing.declined_share < 1:
            yield f"{text} declined {percent(standing.declined_share)}"


def _burst_basis(scene: Scene, quantity: str) -> str:
    assert scene.burst
    if quantity == "EVM":
        return f"against the {'nearest' if scene.burst.reference is None else 'sent'} points"
    return "against the true channel" if scene.burst.is_true else "by the unbiased score"
