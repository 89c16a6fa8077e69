import forking
import pytest
from dashboard_helpers import shown_window, write_recording

forking.fork_children_of_windows()


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "room.sigmf-data"
    return write_recording(path, description="<b>bold</b> <img src='logo.png'>")


@pytest.fixture
def window(qtbot, tmp_path):
    """qtbot fails a test in which a slot raises."""
    with shown_window(tmp_path) as shown:
        yield shown
