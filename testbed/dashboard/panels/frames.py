from functools import partial
from itertools import accumulate, pairwise

from PyQt5.QtCore import QEvent, QObject, Qt
from PyQt5.QtGui import QKeyEvent
from PyQt5.QtWidgets import QHeaderView, QTableView, QVBoxLayout, QWidget

from testbed.common.errors import TestbedError
from testbed.dashboard.filter_fields import FilterField, spelt, with_condition
from testbed.dashboard.frames_model import COLUMNS, FramesModel
from testbed.dashboard.panels.panel import Cell, Panel, Table
from testbed.dashboard.scene import KEPT_BURSTS, Scene
from testbed.dashboard.status_text import sentence
from testbed.dashboard.theme import Theme
from testbed.dashboard.widgets import Label, font_of, icon
from testbed.link.remote.controls import SetFilter
from testbed.link.remote.frames import FCS, FrameFilter, address_of

ROW_HEIGHT, FIELD_HEIGHT, SCROLL_BAR = 19, 24, 8
TOO_OLD = "this receiver does not list them; upgrade testbed on its side"
NOT_KEPT = (
    f"Of a live link the window keeps the last {KEPT_BURSTS} bursts that it drew, whose rows are not grey. "
    "Record the link to look at every one."
)


class FramesPanel(Panel):
    key = "frames"
    title = "Frames"
    explanation = (
        "Every frame whose header was read. Click a row to show that burst, and a heading to sort. The fields above "
        "the headings filter the frames, and the plots and the scores follow them."
    )
    interval_s = 0.2

    def __init__(self) -> None:
        super().__init__()
        self._scene = Scene()
        self.model = FramesModel()
        self.grid = QTableView()
        self.grid.setModel(self.model)
        self.grid.setFont(font_of(12))
        self.grid.setShowGrid(False)
        self.grid.setWordWrap(False)
        self.grid.setSelectionMode(QTableView.NoSelection)
        self.grid.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.grid.setAutoScroll(False)
        self.grid.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.grid.pressed.connect(lambda index: self._select(index.row()))
        self.grid.installEventFilter(self)
        side = QHeaderView(Qt.Orientation.Vertical)
        self.grid.setVerticalHeader(side)
        side.setMinimumSectionSize(0)
        side.setDefaultSectionSize(ROW_HEIGHT)
        side.setSectionResizeMode(QHeaderView.Fixed)
        side.hide()
        self.header = QHeaderView(Qt.Orientation.Horizontal)
        self.grid.setHorizontalHeader(self.header)
        self.header.setSectionsClickable(True)
        self.header.setMinimumSectionSize(0)
        self.header.setSectionResizeMode(QHeaderView.Fixed)
        self.header.sectionClicked.connect(self.sort_by)

        strip = QWidget()
        strip.setFixedHeight(FIELD_HEIGHT)
        self.fields = {each.condition: FilterField(each.condition, lambda: self.model.frames) for each in COLUMNS[1:]}
        for field in self.fields.values():
            field.setFont(font_of(12))
            field.editingFinished.connect(partial(self._apply, field))
        self._above = [Label("Filter", "muted"), *self.fields.values()]
        for widget in self._above:
            widget.setParent(strip)
        self.notice = Label(role="error", wrap=True)
        self.notice.hide()
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 2, 6, 4)
        layout.setSpacing(2)
        for widget in (strip, self.notice, self.grid):
            layout.addWidget(widget)

        self._session: object = None
        self._filter = self._wanted = FrameFilter()  # the receiver's, and the one that was last asked of it
        self._followed: int | None = None  # the frame that was on show at the last redraw

    def sort_by(self, column: int) -> None:
        model = self.model
        model.sorted_by, model.is_descending = column, column == model.sorted_by and not model.is_descending
        self.grid.scrollToTop()
        self.stale = True

    def draw(self, scene: Scene) -> None:
        self._scene, frames, is_new = scene, scene.frames, scene.session is not self._session
        if is_new:
            self._session, self.model.sorted_by, self.model.is_descending = scene.session, 0, scene.history.live
        if is_new or scene.status.filter != self._filter:
            self.grid.scrollToTop()
            self._followed = None
            self._filter = self._wanted = scene.status.filter
            self._show_filter()
        top_row = self.grid.rowAt(0)
        top = int(self.model.order[top_row]) if top_row > 0 else None
        self.model.show(scene)
        self.grid.updateGeometries()  # Qt would give the scroll bar its new range only later
        if top is not None and (row := self.model.row_of(top)) not in (None, top_row):
            self.grid.scrollTo(self.model.index(row or 0, 0), QTableView.PositionAtTop)  # new rows must not move it
        self._share_out_width()
        self._follow(scene)
        for part in (self.grid.viewport(), self.header.viewport()):
            if part:
                part.update()
        n_listed = len(frames.rows)
        text = f"{n_listed:,} frame{'s' * (n_listed != 1)}"
        text = f"the newest {text}" if frames.oldest else text
        text = f"{len(frames.chosen):,} of {text} pass the filter" if frames.filter else text
        self.remark.setText(TOO_OLD if scene.burst and scene.frame is None else text)

    def table(self) -> Table:
        """Every frame that passes the filter, in the table's order."""
        frames, order = self.model.frames, self.model.order
        listed = frames.rows[order - frames.oldest].tolist()
        rows: list[list[Cell]] = [
            [
                *(number + 1, start, time_us / 1e6, frames.kinds[kind], round(rate_bps / 1e6, 9)),
                *(length if length >= 0 else None, address_of(sender), round(snr_db, 1), FCS[fcs]),
            ]
            for number, (start, _, time_us, kind, rate_bps, length, sender, snr_db, fcs) in zip(
                order.tolist(), listed, strict=True
            )
        ]
        return ["frame", "start", "time_s", "kind", "air_rate_mbps", "length", "sender", "snr_db", "fcs"], rows

    def restyle(self, theme: Theme) -> None:
        for field in self.fields.values():
            field.pick.setIcon(icon("down", theme.muted))

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        """The keys up and down go through the bursts in the table's order."""
        steps: dict[int, int] = {Qt.Key.Key_Up: -1, Qt.Key.Key_Down: 1}
        if not (isinstance(event, QKeyEvent) and event.type() == QEvent.Type.KeyPress and event.key() in steps):
            return False
        row = self.model.row_of(self._scene.frame)
        self._select(0 if row is None else row + steps[event.key()])
        return True

    def _select(self, row: int) -> None:
        if not 0 <= row < len(self.model.order):
            return
        number = int(self.model.order[row])
        self._say("" if self._scene.can_show(number) else NOT_KEPT)
        self.show_frame(self._scene, number)

    def _follow(self, scene: Scene) -> None:
        """Keep the burst on show in view, unless it moves by itself and the user has scrolled away from it."""
        before, number = self._followed, scene.frame
        self._followed, playback = number, scene.status.playback
        if number == before or (playback is None and not scene.frozen) or (row := self.model.row_of(number)) is None:
            return
        old_row = self.model.row_of(before) if playback and playback.playing else None
        if old_row is None or -ROW_HEIGHT < self.grid.rowViewportPosition(old_row) < self.grid.height():
            self.grid.scrollTo(self.model.index(row, 0))

    def _apply(self, field: FilterField) -> None:
        if not field.isModified():
            return
        try:
            self._wanted = with_condition(self._wanted, field.key, field.text())
        except TestbedError as error:
            self._say(f"{sentence(error)} The filter is unchanged.")
            return
        field.setModified(False)
        field.clearFocus()
        self._say("")
        self.asked.emit(SetFilter(self._wanted))

    def _show_filter(self) -> None:
        self._say("")
        for key, field in self.fields.items():
            if not (field.hasFocus() and field.isModified()):
                field.setText(spelt(self._filter, key))
                field.setCursorPosition(0)

    def _say(self, notice: str) -> None:
        self.notice.setText(notice)
        self.notice.setVisible(bool(notice))

    def _share_out_width(self) -> None:
        shares = [0, *accumulate(column.width for column in COLUMNS)]
        edges = [(self.grid.width() - SCROLL_BAR) * share // shares[-1] for share in shares]
        for place, (widget, (left, right)) in enumerate(zip(self._above, pairwise(edges), strict=True)):
            self.header.resizeSection(place, right - left)
            widget.setGeometry(left + 2, 0, right - left - 2, FIELD_HEIGHT)
