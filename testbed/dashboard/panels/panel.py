"""What all panels have in common."""

from typing import ClassVar

import pyqtgraph as pg
from PyQt5.QtCore import QEvent, QObject, QPoint, QRect, QRectF, QSize, Qt, pyqtSignal
from PyQt5.QtGui import QHelpEvent, QPainter, QPen, QRegion, QResizeEvent
from PyQt5.QtWidgets import QFrame, QGraphicsItem, QGridLayout, QToolTip, QWidget

from testbed.dashboard.plot import Plot
from testbed.dashboard.scene import Scene
from testbed.dashboard.theme import Theme
from testbed.dashboard.widgets import Footnote, Label, ShortLabel, tip
from testbed.link.remote.controls import Play, Seek

Cell = str | float | None
Table = tuple[list[str], list[list[Cell]]]  # the columns' names, and the rows


class Panel(QFrame):
    key: ClassVar[str]  # in saved layouts and in the names of exported files
    title: ClassVar[str]
    explanation: ClassVar[str]
    interval_s: ClassVar[float] = 0  # between redraws; figures that change faster cannot be read
    is_of_one_burst: ClassVar[bool] = False  # the one on show, which an exported picture then names
    asked = pyqtSignal(object)  # a control for the receiver

    def __init__(self) -> None:
        super().__init__()
        self.setObjectName("card")
        self.remark = ShortLabel(role="muted")  # shown beside the title
        self.tools: list[QWidget] = []  # and these after it
        self.footnote = Footnote()  # for a panel that sums up many bursts, to say which
        self.is_on_view = False  # neither hidden nor behind another tab
        self.stale = True  # to be redrawn even though the scene is the same

    def draw(self, scene: Scene) -> None:
        raise NotImplementedError

    def table(self) -> Table:
        """The numbers that are on show."""
        raise NotImplementedError

    def legend(self, scene: Scene) -> dict[str, QPen]:
        """The curves that an exported picture must name."""
        return {}

    def picture_size(self) -> QSize:
        """Of the part that `paint_onto` paints. An exported picture sets the footnote afresh, and whole."""
        return QSize(self.width(), self.footnote.y() if self.footnote.parent() else self.height())

    def paint_onto(self, painter: QPainter) -> None:
        self.render(painter, QPoint(), QRegion(QRect(QPoint(), self.picture_size())))

    def show_frame(self, scene: Scene, number: int) -> None:
        """Bring the whole window to the frame with this number, and stop there."""
        if scene.history.live:
            scene.select(number)
        else:
            self.asked.emit(Play(playing=False))
            self.asked.emit(Seek(number))

    def restyle(self, theme: Theme) -> None:
        """Take on the colours that the style sheet does not reach."""

    def reset_axes(self) -> None:
        """Undo any zoom, and fit the axes afresh at the next redraw."""

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self.stale = True

    def minimumSizeHint(self) -> QSize:
        return QSize(200, 90)


class PlotPanel(Panel):
    columns: ClassVar[tuple[str, str]]  # the names of x and y in an exported table

    def __init__(self, *plots: Plot) -> None:
        super().__init__()
        self.plots = list(plots)
        self.view = pg.GraphicsLayoutWidget()
        self.view.ci.setContentsMargins(4, 6, 12, 2)
        self.view.ci.setSpacing(0)
        self.view.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.view.setAcceptDrops(False)  # so that a file dropped here reaches the window
        self.view.viewport().installEventFilter(self)
        for column, plot in enumerate(plots):
            self.view.addItem(plot, 0, column)
        self.notice = Label(role="muted", wrap=True)
        self.notice.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.notice.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        layout = self._layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(0)
        layout.addWidget(self.view, 0, 0)
        layout.addWidget(self.notice, 0, 0)

    def add_footnote(self, n_lines: int) -> None:
        self.footnote = Footnote(n_lines)
        self.footnote.setContentsMargins(10, 0, 8, 0)
        self._layout.addWidget(self.footnote, 1, 0)

    def say(self, notice: str) -> None:
        """Explain why the plot is empty, or with "" that it is not."""
        for plot in self.plots:
            plot.setOpacity(plot.has_scale or not notice)  # a hidden item would lose its room
        has_axes = any(plot.has_scale for plot in self.plots)
        self.notice.setContentsMargins(50 if has_axes else 16, 0, 16, 30)
        self.notice.setText(notice)
        self.notice.setVisible(bool(notice))

    def table(self) -> Table:
        rows: list[list[Cell]] = []
        for name, curve in self.plots[0].drawn.items():
            rows += ([name, x, y] for x, y in zip(curve.x.tolist(), curve.y.tolist(), strict=True))
        return ["curve", *self.columns], rows

    def legend(self, scene: Scene) -> dict[str, QPen]:
        return {name: plot.pen_for(scene, name, dense=False) for plot in self.plots for name in plot.drawn}

    def readings(self, plot: Plot, x: float, y: float) -> str:
        """What to tell a pointer that rests here."""
        return plot.readings(x)

    def picture_size(self) -> QSize:
        size: QSize = self.view.size()
        return size

    def paint_onto(self, painter: QPainter) -> None:
        """As lines and text: what is cached for the screen would come out as pixels."""
        modes = {item: item.cacheMode() for item in self.view.scene().items()}
        for item in modes:
            item.setCacheMode(QGraphicsItem.CacheMode.NoCache)
        self.view.render(painter, QRectF(self.view.rect()), self.view.rect())
        for item, mode in modes.items():
            item.setCacheMode(mode)

    def restyle(self, theme: Theme) -> None:
        self.view.setBackground(theme.panel)
        for plot in self.plots:
            plot.restyle(theme)

    def reset_axes(self) -> None:
        for plot in self.plots:
            plot.reset_axes()
        self.stale = True

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event and event.type() == QEvent.Type.MouseButtonDblClick:
            self.reset_axes()
        if isinstance(event, QHelpEvent):
            place = self.view.mapToScene(event.pos())
            for plot in (plot for plot in self.plots if plot.sceneBoundingRect().contains(place)):
                point = plot.vb.mapSceneToView(place)
                QToolTip.showText(event.globalPos(), tip(self.readings(plot, point.x(), point.y())), self)
            return True
        return False
