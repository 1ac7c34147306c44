import threading

import pytest
from qtpy.QtCore import QObject

from napari_faith.gui.background import JobQueue
from napari_faith.gui.state.jobs import JobProgress, Superseded
from tests.gui.user import wait_until


def test_a_failure_in_drawing_an_answer_is_reported_like_one_in_computing_it(viewers, no_leaks):
    owner, failures = QObject(), []
    jobs = JobQueue(owner)
    jobs.submit("computing", lambda _: 1 / 0, print, failures.append)
    jobs.submit("drawing", lambda _: threading.current_thread().name, int, failures.append)
    wait_until(lambda: not jobs.busy)
    assert [type(failure) for failure in failures] == [ZeroDivisionError, ValueError]
    assert "faith-jobs" in str(failures[1])


def test_a_slow_start_counts_its_seconds():
    progress = JobProgress("Meshing")
    assert [progress.describe(now=now) for now in (100, 101, 112)] == ["Meshing 0%"] * 2 + ["Meshing: starting, 12 s"]
    progress(1, 4)
    assert progress.describe(now=113) == "Meshing 25%"


def test_time_left_ignores_the_leap_of_a_resumed_run():
    progress = JobProgress("Segmenting")
    assert progress.describe(now=0) == "Segmenting 0%"
    progress(50, 100)
    assert progress.describe(now=1) == "Segmenting 50%"
    progress(60, 100)
    assert progress.describe(now=11) == "Segmenting 60%, 40 s left"
    progress(61, 100)
    progress.describe(now=100)
    progress(62, 100)
    assert progress.describe(now=160) == "Segmenting 62%, 38 min left"
    progress.cancelled.set()
    with pytest.raises(Superseded):
        progress(63, 100)
