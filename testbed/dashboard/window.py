"""The main window: it joins the parts, and moves reports from the receiver onto them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt5.QtCore import QByteArray, QSettings, QSize, Qt, QTimer
from PyQt5.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent
from PyQt5.QtWidgets import QAction, QApplication, QMainWindow, QStackedWidget, QVBoxLayout, QWidget

from testbed.common.errors import TestbedError
from testbed.dashboard import export, help, pdf, sources, status_text
from testbed.dashboard.actions import Actions
from testbed.dashboard.banner import Banner
from testbed.dashboard.connection import Answered, Connection
from testbed.dashboard.demo_scenes import DemoScene
from testbed.dashboard.footer import Footer
from testbed.dashboard.habits import Habits, as_it_runs
from testbed.dashboard.header import Header
from testbed.dashboard.history import History
from testbed.dashboard.legend import Legend
from testbed.dashboard.on_air import OnAir
from testbed.dashboard.pages import Waiting, Welcome
from testbed.dashboard.panels.panel import Panel
from testbed.dashboard.scene import Scene
from testbed.dashboard.steering import Steering
from testbed.dashboard.theme import DARK, LIGHT, THEMES, Theme, palette, style_sheet
from testbed.dashboard.transport import Transport
from testbed.dashboard.workspace import Workspace
from testbed.iq.options import MissingOption
from testbed.link.remote.controls import Control, Look, Play, Record, Seek, SetEstimators, SetFilter, Step, Tune
from testbed.link.remote.messages import Report
from testbed.link.remote.worker import Worker
from testbed.link.rx_settings import RxSettings

SIZE = QSize(1366, 768)
TITLE_BAR = QSize(0, 40)  # room for what the desktop adds
FRAME_MS = 20


def user_settings() -> QSettings:
    return QSettings("testbed", "dashboard")


class Window(QMainWindow):
    """Its own receivers record into `folder`. Without `settings` nothing is remembered from run to run."""

    def __init__(self, folder: Path, settings: QSettings | None = None) -> None:
        super().__init__()
        self.scene = Scene()
        self.connection: Connection | None = None
        self.habits = Habits(settings)
        self.asks = True  # for a file's format; False where nobody could answer
        self._folder, self._settings = folder, settings
        self._last_folder = Path.cwd()
        self._imposed: tuple[str, ...] = ()
        self._shown: object = None
        self._n_changes = 0
        self._is_new_scene = False  # whose bursts have yet to come

        self.commands = actions = Actions(self)
        self.workspace = Workspace(self.scene)
        self.header = Header(self.scene, actions, actions.menu_bar(self.workspace.toggles()), self.send, self.complain)
        self.banner = Banner(actions.restart, actions.reading)
        self.legend = Legend(self.scene, actions.add, self.send)
        self.steering = Steering(self.banner.complain)
        self.on_air = OnAir(self, actions.stop_transmitting, self._release, self.listen)
        self.transport = Transport(self.scene, actions, self.send)
        self.footer = Footer()
        self.welcome = Welcome(actions.open, actions.listen, actions.attach, next(iter(actions.scenes)))
        self.waiting = Waiting(actions.close)
        self.plots = _column(self.legend, self.workspace, self.transport, stretch=1)
        self.pages = QStackedWidget()
        for page in (self.welcome, self.waiting, self.plots):
            self.pages.addWidget(page)
        centre = _column(self.on_air, self.steering, self.banner, self.pages, self.footer, stretch=3)
        centre.setContentsMargins(6, 2, 6, 3)
        self.setMenuWidget(self.header)
        self.setCentralWidget(centre)
        self.setAcceptDrops(True)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.setFocus()
        self._wire_actions()
        self._recall()

        self._timer = QTimer(self)
        self._timer.setTimerType(Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self.refresh)
        self._timer.start(FRAME_MS)
        self.refresh()

    def listen(self, rx_settings: RxSettings, opened: Answered | None = None) -> None:
        """Start a receiver of the window's own, in place of the present one."""
        before = self.connection.worker if self.connection else None
        connection = Connection(Worker(self.habits.applied_to(rx_settings), self._folder, after=before))
        connection.opened = opened
        self._connect(connection)

    def open_file(self, path: Path) -> None:
        self._last_folder = path.parent
        self.listen(self.habits.for_file(path))

    def attach(self, address: str, estimators: tuple[str, ...] = ()) -> None:
        """Watch a running receiver. Any `estimators` replace its own, also after it restarts."""
        self._connect(Connection(address))
        self._imposed = estimators

    def simulate(self, scene: DemoScene, use_truth: bool = True) -> None:
        """Set the simulated link to this scene, starting both its ends if they do not run yet."""
        is_other = self.steering.simulator is not None and self.steering.simulator.simulation != scene.simulation
        address = self.steering.start(scene)
        if scene.text and self.workspace.layout_name != "compare":  # whose panels the text speaks of
            self.workspace.show_layout("compare")
        self.workspace.docks["impulse"].raise_()  # over the panel that an earlier scene's tracker brought up
        connection = self.connection
        is_up = connection and connection.name == address and connection.state in ("running", "busy")
        if is_up and self._rx_settings().waveform is None and self._rx_settings().equaliser is None:
            self.send(SetEstimators(scene.estimators))
            self._is_new_scene = is_other
        else:
            self.listen(RxSettings(address, estimators=scene.estimators, use_truth=use_truth))

    def send(self, control: Control, answered: Answered | None = None) -> None:
        """A refusal goes to `answered`, or else onto the banner."""
        if isinstance(control, Play | Seek | Step | SetFilter):
            self.scene.freeze(False)
        if isinstance(control, Look):  # the user did not send it, so it leaves the banner alone
            answered = partial(setattr, self.scene, "look_error")
        answered = answered or (lambda error: self.banner.complain(status_text.sentence(error) if error else ""))
        try:
            if self.connection:
                self.connection.send(control, answered)
        except TestbedError as error:
            answered(str(error))

    def complain(self, error: TestbedError) -> None:
        self.banner.complain(status_text.sentence(error))

    def set_theme(self, theme: Theme) -> None:
        self.scene.theme = theme
        QApplication.setPalette(palette(theme))
        self.ensurePolished()  # or, before the window is shown, Qt leaves some of its parts in the old style
        self.setStyleSheet(style_sheet(theme))
        for part in (self.commands, self.banner, self.workspace):
            part.restyle(theme)

    def refresh(self, at_once: bool = False) -> None:
        """Take what the receiver has sent, and bring everything up to date."""
        try:
            for report in self.connection.poll() if self.connection else ():
                self._take(report)
        except TestbedError as error:
            self.complain(error)
        if self.asks:
            self._ask_for_what_is_missing()
        scene, connection = self.scene, self.connection
        self.steering.follow(connection)
        self.on_air.draw()
        state = connection and connection.state, self.on_air.may_radiate
        shown = scene.status, scene.timeline, scene.theme, scene.frozen, state
        if shown != self._shown:
            self._shown = shown
            self._draw_controls()
        if connection:
            self.banner.report(status_text.trouble(connection, scene), self._remedy(connection))
            if scene.session is None:
                self.waiting.say(*status_text.awaited(connection, self.steering.simulator is not None))
        self.footer.draw(
            status_text.burst_on_show(scene), status_text.activity(connection, scene) if connection else "", at_once
        )
        if scene.session:
            self.workspace.draw(at_once)

    def dragEnterEvent(self, event: QDragEnterEvent | None) -> None:
        if event and _dropped_file(event):
            event.acceptProposedAction()

    def dropEvent(self, event: QDropEvent | None) -> None:
        if event and (path := _dropped_file(event)):
            event.acceptProposedAction()
            self.open_file(path)

    def closeEvent(self, event: QCloseEvent | None) -> None:
        self._timer.stop()
        self.on_air.stop()
        if self._settings is not None:
            self._settings.setValue("geometry", self.saveGeometry())
            self.workspace.save(self._settings)
            self._settings.setValue("theme", self.scene.theme.name)
            self.habits.save(self._settings)
            self._settings.sync()
        self._connect(None)
        self.steering.follow(None)

    def _recall(self) -> None:
        saved = {key: self._settings.value(key) for key in self._settings.allKeys()} if self._settings else {}
        self.set_theme(THEMES.get(str(saved.get("theme")), DARK))
        screen = self.screen() if QApplication.platformName() != "offscreen" else None
        self.resize(SIZE.boundedTo(screen.availableSize() - TITLE_BAR) if screen else SIZE)
        if self.size() != SIZE:
            self.setWindowState(Qt.WindowState.WindowMaximized)
        if isinstance(saved.get("geometry"), QByteArray):
            self.restoreGeometry(saved["geometry"])
        if self._settings is not None:
            self.workspace.recall(self._settings)
        self.commands.layouts[self.workspace.layout_name].setChecked(True)

    def _wire_actions(self) -> None:
        actions, scene = self.commands, self.scene
        deeds: dict[QAction, Callable[[], object]] = {
            actions.open: lambda: sources.ask_for_file(self, self._last_folder, self.open_file),
            actions.open_with: lambda: sources.ask_how_to_read(
                self, self.habits.for_file(""), self.listen, self._folder
            ),
            actions.listen: lambda: sources.ask_for_live_source(self, self.habits.radio, self.listen),
            actions.attach: lambda: sources.ask_for_receiver(self, self.attach),
            actions.reading: lambda: sources.ask_how_to_read(self, self._rx_settings(), self.listen, self._folder),
            actions.restart: lambda: self.listen(self._rx_settings()),
            actions.export: lambda: self._export("dashboard.png", lambda path: export.export_window(self, scene, path)),
            actions.close: lambda: self._connect(None),
            actions.quit: self.close,
            actions.record: lambda: self.send(Record(scene.status.recording is None)),
            actions.freeze: lambda: scene.freeze(not scene.frozen),
            actions.theme: lambda: self.set_theme(LIGHT if scene.theme is DARK else DARK),
            actions.full_screen: lambda: self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen),
            actions.reset_axes: self.workspace.reset_axes,
            actions.all_panels: self.workspace.show_all,
            actions.reset_layout: self.workspace.reset_layout,
            actions.transmit: self.on_air.ask,
            actions.explain: lambda: help.explain_window(self, (dock.panel for dock in self.workspace.docks.values())),
            actions.keys: lambda: help.list_keys(self),
            actions.about: lambda: help.tell_about(self),
            **{action: partial(self.simulate, chosen) for action, chosen in actions.scenes.items()},
            **{action: partial(self.workspace.show_layout, name) for name, action in actions.layouts.items()},
        }
        for action, deed in deeds.items():
            action.triggered.connect(lambda _, deed=deed: deed())
        self.on_air.changed.connect(self._listen_afresh)
        self.workspace.export_asked.connect(self._export_panel)
        for dock in self.workspace.docks.values():
            dock.panel.asked.connect(self.send)
        self.workspace.layout_shown.connect(lambda name: actions.layouts[name].setChecked(True))

    def _connect(self, connection: Connection | None) -> None:
        if self.connection:
            self.connection.close()
        self.connection, self._imposed = connection, ()
        self.scene.clear()
        self.banner.clear()

    def _release(self, radio: str) -> None:
        if self.connection and self.connection.name == radio:
            self._connect(None)

    def _listen_afresh(self) -> None:
        """Tuning a radio to the gain that it has drops its older samples, so that the scores mix no two links."""
        session, status = self.scene.session, self.scene.status
        if session and session.kind == "radio" and self.connection and self.connection.worker:
            self.send(Tune(gain_db=status.gain_db, gain_mode=status.gain_mode))

    def _rx_settings(self) -> RxSettings:
        """What the window's own receiver was started with, but for what has changed since."""
        assert self.connection and self.connection.worker
        rx_settings = self.connection.worker.rx_settings
        return as_it_runs(rx_settings, self.scene.status) if self.scene.session else rx_settings

    def _take(self, report: Report) -> None:
        scene, recording = self.scene, self.scene.status.recording
        if self._is_new_scene and scene.session and report.status and report.status.n_changes != scene.status.n_changes:
            # Steering leaves its step in the plots over time, but another scene starts on empty ones.
            self._is_new_scene, scene.history = False, History(scene.session.carriers, live=True)
        scene.update(report)
        if report.session:
            self._is_new_scene = False
            self.banner.clear()
            self.legend.forget_wishes()
            self.workspace.reset_axes()
            if self._imposed:
                self.send(SetEstimators(self._imposed))
        if report.burst and scene.status.n_changes != self._n_changes:  # the old axes may not suit the new link
            self._n_changes = scene.status.n_changes
            self.workspace.reset_axes()
        if report.burst and not scene.history.live:
            self.transport.draw()
        if report.status and self.connection and self.connection.worker and not self.steering.simulator:
            self.habits.learn(self.connection.worker.rx_settings, report.status)
        if recording and not scene.status.recording:
            self.footer.mention(f"Recorded {recording}")

    def _ask_for_what_is_missing(self) -> None:
        if self.connection and isinstance(missing := self.connection.error, MissingOption):
            rx_settings = self._rx_settings()
            self._connect(None)
            sources.ask_how_to_read(self, rx_settings, self.listen, self._folder, missing)

    def _remedy(self, connection: Connection) -> QAction | None:
        if connection.worker is None or connection.is_compiling:
            return None
        if self.scene.session and self.scene.session.mismatch and not connection.error:
            return self.commands.reading
        if connection.worker.rx_settings.is_live or (connection.error and self.scene.session):
            return self.commands.restart if connection.error or self.scene.status.ended else None
        return self.commands.reading

    def _draw_controls(self) -> None:
        scene, connection, actions = self.scene, self.connection, self.commands
        state = connection.state if connection else None
        is_up, is_own = state in ("running", "busy"), connection is not None and connection.worker is not None
        for action, enabled in (
            (actions.close, connection is not None),
            (actions.reading, is_own),
            (actions.restart, is_own),
            (actions.transmit, (is_own or connection is None) and not self.on_air.may_radiate),
            (actions.add, is_up),
            (actions.record, is_up),
            (actions.freeze, scene.session is not None),
            *((action, is_up and scene.n_listed > 0) for action in actions.replay),
        ):
            action.setEnabled(enabled)
        actions.freeze.setChecked(scene.frozen)
        idle = self.welcome if state in (None, "failed") else self.waiting
        self.pages.setCurrentWidget(self.plots if scene.session else idle)
        names = "ON AIR" * self.on_air.may_radiate, connection.name if connection else "", "testbed"
        self.setWindowTitle(" – ".join(filter(None, names)))
        for part in (self.header, self.legend, self.transport):
            part.draw()

    def _export_panel(self, panel: Panel, suffix: str) -> None:
        def save(page: pdf.Page | None = None) -> None:
            self._export(panel.key + suffix, lambda path: export.export_panel(panel, self.scene, path, page))

        if suffix == ".pdf":
            pdf.ask_for_page(self, save)
        else:
            save()

    def _export(self, name: str, write: Callable[[Path], None]) -> None:
        """What was on show when the user asked, however long the choice of a name takes."""
        was_frozen = self.scene.frozen
        self.scene.freeze(True)

        def save(path: Path) -> None:
            try:
                write(path)
            except TestbedError as error:
                self.complain(error)
            else:
                self._last_folder = path.parent
                self.footer.mention(f"Saved {path}")

        export.ask_where(self, self._last_folder / name, save).finished.connect(lambda: self.scene.freeze(was_frozen))


def _column(*widgets: QWidget, stretch: int) -> QWidget:
    """The widgets one above the other. The one at `stretch` takes the spare room."""
    column = QWidget()
    layout = QVBoxLayout(column)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(3)
    for place, widget in enumerate(widgets):
        layout.addWidget(widget, place == stretch)
    return column


def _dropped_file(event: QDropEvent) -> Path | None:
    urls = data.urls() if (data := event.mimeData()) else []
    return next((Path(url.toLocalFile()) for url in urls if url.isLocalFile()), None)
