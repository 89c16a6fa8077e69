"""Which bursts the scores are of, in words. Every figure that sums up several bursts is shown with these."""

from testbed.dashboard.scene import Scene


def frames_covered(scene: Scene) -> str:
    """It comes in one message with the scores, so it is true of them even while a new filter is on its way."""
    coverage = scene.scoreboard.coverage
    if not scene.status.estimators:
        return ""
    if scene.timeline and scene.timeline.searched < 1:
        return "Scoring begins once all the frames are found"
    if coverage is None:
        return "This receiver keeps no scoreboard; upgrade testbed on its side" if scene.burst else ""
    n_passed, n_heard = coverage.n_passed, coverage.n_heard
    frames = f"{n_heard:,} frame{'s' * (n_heard != 1)}"
    if not scene.scoreboard.is_complete:
        text = f"Scoring, {min(coverage.progress, 0.99):.0%} done: " + f"{n_passed:,} of " * bool(coverage.filter)
        text += f"the first {frames}"
    elif not n_heard:
        text = "No frames yet" if scene.history.live else "No frames in the recording"
    else:
        text = f"{n_passed:,} of the {frames}" if coverage.filter or n_passed < n_heard else f"The {frames}"
        text += f" from frame {coverage.first + 1:,} on" if scene.history.live else " of the recording"
    if coverage.n_skipped:
        text += f", less {coverage.n_skipped:,} skipped at random"
    return f"{text} (filter: {coverage.filter})" if coverage.filter else text


def frame_on_show(scene: Scene) -> str:
    burst = scene.burst
    return "" if burst is None else "This burst" if burst.frame is None else f"Frame {burst.frame + 1:,}"
