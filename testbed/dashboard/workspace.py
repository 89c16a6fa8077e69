"""The panels in their docks: which are where, and when each is redrawn."""

import time
import zlib
from itertools import accumulate, pairwise

from PyQt5.QtCore import QByteArray, QEvent, QObject, QSettings, Qt, pyqtSignal
from PyQt5.QtWidgets import QAction, QDockWidget, QFrame, QMainWindow, QMenu, QTabWidget, QToolButton

from testbed.dashboard.export import formats_of
from testbed.dashboard.layouts import LAYOUTS
from testbed.dashboard.panels.panel import Panel
from testbed.dashboard.panels.trace import TracePanel
from testbed.dashboard.scene import Scene
from testbed.dashboard.theme import Theme
from testbed.dashboard.widgets import Label, button, icon, row, tip

# An arrangement that was saved under other default layouts gives way to the present ones.
LAYOUTS_VERSION = zlib.crc32(repr(LAYOUTS).encode()) >> 1
ENLARGING_KEYS = "123456789"
GAP = 6  # between docks, as in the style sheet
SLOW_PANELS_AT_ONCE = 2  # so that their redraws fall into different frames
DRAWING_S = 0.012  # in one frame; after a change of layout, the other panels follow in the next
AFTER_ARRANGING_S = 0.02  # in which Qt sizes the panels of a new layout, and the window takes events


class Dock(QDockWidget):
    """Drag it by its title to move it."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel.title)
        self.panel = panel
        self.setObjectName(panel.key)
        self.setWidget(panel)
        self.drawn_s, self.drawn_revision = 0.0, -1
        self.exports = {suffix: QAction(f"Export {what}…", self) for suffix, what in formats_of(panel).items()}
        self.enlarge = QAction("Enlarge, or go back to all panels", self)
        self.more = QAction("Export and more", self)
        menu = QMenu(self)
        menu.addActions(self.exports.values())
        menu.addSeparator()
        menu.addAction("Fit the axes", panel.reset_axes)
        menu.addAction("Float or dock", lambda: self.setFloating(not self.isFloating()))
        menu.addAction("Hide", self.hide)
        more = button(self.more)
        more.setMenu(menu)
        more.setPopupMode(QToolButton.InstantPopup)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        self.customContextMenuRequested.connect(lambda place: menu.popup(self.mapToGlobal(place)))
        heading = Label(panel.title, "heading")
        heading.setToolTip(tip(panel.explanation))
        bar = QFrame()
        bar.setObjectName("title")
        layout = row(heading, panel.remark, *panel.tools, button(self.enlarge), more, margins=(10, 2, 2, 0), spacing=2)
        layout.insertSpacing(1, 8)
        layout.setStretch(2, 1)
        bar.setLayout(layout)
        bar.installEventFilter(self)
        self.setTitleBarWidget(bar)
        self.visibilityChanged.connect(lambda visible: setattr(panel, "is_on_view", visible))

    @property
    def is_on_view(self) -> bool:
        return self.panel.is_on_view

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event and event.type() == QEvent.Type.MouseButtonDblClick:
            self.enlarge.trigger()
            return True
        return False


class Workspace(QMainWindow):
    export_asked = pyqtSignal(Panel, str)  # and the file's suffix
    layout_shown = pyqtSignal(str)

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self.setWindowFlags(Qt.WindowType.Widget)
        self.setDockOptions(QMainWindow.AllowNestedDocks | QMainWindow.AllowTabbedDocks)
        self.setTabPosition(Qt.DockWidgetArea.AllDockWidgetAreas, QTabWidget.South)
        self._scene = scene
        kinds = dict.fromkeys(kind for layout in LAYOUTS.values() for kind in layout.panels)
        self.docks = {kind.key: Dock(kind()) for kind in kinds}
        self.layout_name = next(iter(LAYOUTS))
        self._arrangements: dict[str, QByteArray] = {}  # of each layout, as the user left it
        self._all_panels: QByteArray | None = None  # the arrangement to go back to, while one panel is enlarged
        self._rows: dict[Dock, int] = {}  # the first panel of each row, and the height of that row with its gap
        self._known: set[str] = set()  # the running estimators that have given an estimate
        self._is_unsized = True
        self._arranged_s = 0.0
        for dock in self.docks.values():
            dock.setParent(self)  # also one that this layout lacks, or a saved arrangement would not find it
            dock.enlarge.triggered.connect(lambda _, dock=dock: self._enlarge(dock))
            self.addAction(dock.enlarge)
            if toggle := dock.toggleViewAction():
                toggle.triggered.connect(lambda _, dock=dock: self._give_a_place(dock))
            for suffix, action in dock.exports.items():
                action.triggered.connect(lambda _, dock=dock, suffix=suffix: self.export_asked.emit(dock.panel, suffix))
        self.reset_layout()

    def toggles(self) -> list[QAction]:
        return [action for dock in self.docks.values() if (action := dock.toggleViewAction())]

    def draw(self, at_once: bool = False) -> None:
        """Redraw the panels on view that are out of date; `at_once` even those that were drawn a moment ago."""
        scene, now_s, n_slow = self._scene, time.monotonic(), 0
        began_s = time.thread_time()
        if self._is_unsized and self.isVisible():
            self._share_out_room()
        elif self.isVisible():
            self._keep_proportions()
        if not at_once and now_s < self._arranged_s + AFTER_ARRANGING_S:
            return
        self.setUpdatesEnabled(True)
        self._raise_trace_for_a_tracker()
        for dock in sorted(self.docks.values(), key=lambda dock: dock.drawn_s):
            if not at_once and time.thread_time() - began_s > DRAWING_S:
                break
            panel = dock.panel
            is_due = now_s - dock.drawn_s >= panel.interval_s and not (
                panel.interval_s and n_slow >= SLOW_PANELS_AT_ONCE
            )
            is_old = dock.drawn_revision != scene.revision and (is_due or at_once)
            if (panel.stale or is_old) and (at_once or dock.is_on_view):
                dock.drawn_s, dock.drawn_revision, panel.stale = now_s, scene.revision, False
                panel.draw(scene)
                n_slow += panel.interval_s > 0

    def _raise_trace_for_a_tracker(self) -> None:
        """Judged by its first estimate: one that tracks only now and then must not turn the tabs by surprise."""
        self._known.intersection_update(self._scene.status.estimators)
        for text, result in self._scene.results().items():
            if result.response is not None and text not in self._known:
                self._known.add(text)
                if result.trace:
                    self.docks[TracePanel.key].raise_()

    def restyle(self, theme: Theme) -> None:
        for dock in self.docks.values():
            dock.enlarge.setIcon(icon("enlarge", theme.muted))
            dock.more.setIcon(icon("more", theme.muted))
            dock.panel.restyle(theme)
            dock.panel.stale = True

    def reset_axes(self) -> None:
        for dock in self.docks.values():
            dock.panel.reset_axes()

    def show_layout(self, name: str) -> None:
        """It is painted by a later `draw`. Arranging and painting at one go would stall the window."""
        self._arrangements[self.layout_name] = self._arrangement()
        self.setUpdatesEnabled(False)
        self._enter(name)
        self._arranged_s = time.monotonic()

    def reset_layout(self) -> None:
        self._clear()
        self._is_unsized = True
        across, down = Qt.Orientation.Horizontal, Qt.Orientation.Vertical
        layout = LAYOUTS[self.layout_name]
        rows = [[self.docks[stack[0].key] for stack in widths] for _, widths in layout.rows]
        for docks in rows:
            self.addDockWidget(Qt.DockWidgetArea.LeftDockWidgetArea, docks[0], down)
            docks[0].show()
        for docks in rows:
            for left, right in pairwise(docks):
                self.splitDockWidget(left, right, across)
                right.show()
        for front, *behind in (stack for _, widths in layout.rows for stack in widths):
            for kind in behind:
                self.tabifyDockWidget(self.docks[front.key], self.docks[kind.key])
                self.docks[kind.key].show()
            self.docks[front.key].raise_()
        self.setMinimumSize(0, 0)  # or Qt keeps the least size of an arrangement that was half made

    def show_all(self) -> None:
        if self._all_panels is not None:
            self.show_layout(self.layout_name)

    def save(self, settings: QSettings) -> None:
        settings.setValue("layout", self.layout_name)
        for name, arrangement in (self._arrangements | {self.layout_name: self._arrangement()}).items():
            settings.setValue(f"arrangements/{name}", arrangement)

    def recall(self, settings: QSettings) -> None:
        saved = {name: settings.value(f"arrangements/{name}") for name in LAYOUTS}
        self._arrangements = {name: value for name, value in saved.items() if isinstance(value, QByteArray)}
        name = str(settings.value("layout"))
        self._enter(name if name in LAYOUTS else self.layout_name)

    def _enter(self, name: str) -> None:
        self.layout_name = name
        self._clear()
        self._is_unsized = False
        if not self.restoreState(self._arrangements.get(name, QByteArray()), LAYOUTS_VERSION):
            self.reset_layout()
        self.layout_shown.emit(name)

    def _clear(self) -> None:
        """Take all panels away, and give those of the layout their keys."""
        self._all_panels, self._rows = None, {}
        keys = dict(zip(LAYOUTS[self.layout_name].panels, ENLARGING_KEYS, strict=False))
        for dock in self.docks.values():
            dock.hide()  # first, or a saved arrangement would show it where it was, and the others would fill its room
        for dock in self.docks.values():
            dock.setFloating(False)
            self.removeDockWidget(dock)
            key = keys.get(type(dock.panel), "")
            dock.enlarge.setShortcut(key)
            dock.enlarge.setToolTip(dock.enlarge.text() + f" ({key})" * bool(key))

    def _give_a_place(self, dock: Dock) -> None:
        """A panel that the layout lacks, once it is asked for, becomes a tab of the largest one."""
        if not dock.isHidden() and type(dock.panel) not in LAYOUTS[self.layout_name].panels:
            others = [other for other in self.docks.values() if other.is_on_view and other is not dock]
            self.addDockWidget(Qt.DockWidgetArea.LeftDockWidgetArea, dock)
            if docked := [other for other in others if not other.isFloating()]:
                self.tabifyDockWidget(max(docked, key=lambda other: other.width() * other.height()), dock)
        dock.raise_()

    def _arrangement(self) -> QByteArray:
        """Empty if the panels have not been on view."""
        if self._all_panels is not None:
            return self._all_panels
        return QByteArray() if self._is_unsized else self.saveState(LAYOUTS_VERSION)

    def _share_out_room(self) -> None:
        """Qt takes sizes in pixels, so this waits until the workspace has its own."""
        self._is_unsized = False
        rows = LAYOUTS[self.layout_name].rows
        fronts = [[self.docks[stack[0].key] for stack in widths] for _, widths in rows]
        heights = _pixels(self.height(), [height for height, _ in rows])
        self.resizeDocks([docks[0] for docks in fronts], heights, Qt.Orientation.Vertical)
        for docks, (_, widths) in zip(fronts, rows, strict=True):
            self.resizeDocks(docks, _pixels(self.width(), list(widths.values())), Qt.Orientation.Horizontal)

    def _keep_proportions(self) -> None:
        """Qt gives new room to all rows alike but takes it back from the tallest, so each banner would shift them."""
        on_view = (dock for dock in self.docks.values() if dock.is_on_view and not dock.isFloating())
        firsts = sorted((dock for dock in on_view if dock.x() == 0), key=Dock.y)
        bottom = self.height() + GAP
        if firsts and firsts == list(self._rows) and sum(self._rows.values()) != bottom:
            heights = _pixels(self.height(), list(self._rows.values()))
            self.resizeDocks(firsts, heights, Qt.Orientation.Vertical)
            self._rows = {dock: height + GAP for dock, height in zip(firsts, heights, strict=True)}
        elif firsts and firsts[0].y() == 0:
            edges = pairwise([*map(Dock.y, firsts), bottom])
            self._rows = {dock: below - top for dock, (top, below) in zip(firsts, edges, strict=True)}

    def _enlarge(self, chosen: Dock) -> None:
        if self._all_panels is not None and chosen.isVisible():
            self.show_all()
            return
        self._all_panels = self._arrangement()
        chosen.setFloating(False)
        for dock in self.docks.values():
            dock.setVisible(dock is chosen)


def _pixels(room: int, shares: list[int]) -> list[int]:
    """The sizes of docks that fill the room, so that equal shares in different rows line up."""
    edges = [round((room + GAP) * share / sum(shares)) for share in (0, *accumulate(shares))]
    return [right - left - GAP for left, right in pairwise(edges)]
