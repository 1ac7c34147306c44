import gc
import threading
import weakref

import numpy as np
import pytest
from qtpy.QtCore import QObject
from qtpy.QtWidgets import QWidget

from napari_faith.engine.driver import for_each
from napari_faith.gui.background import Deferred, JobQueue
from napari_faith.gui.state.jobs import JobProgress, Superseded
from tests.gui.scans import INCLUDE
from tests.gui.user import wait_until


def test_a_failure_in_drawing_an_answer_is_reported_like_one_in_computing_it(viewers, no_leaks):
    owner, failures = QObject(), []
    jobs = JobQueue(owner)
    jobs.submit("computing", lambda _: 1 / 0, print, failures.append)
    jobs.submit("drawing", lambda _: threading.current_thread().name, int, failures.append)
    wait_until(lambda: not jobs.busy)
    assert [type(failure) for failure in failures] == [ZeroDivisionError, ValueError]
    assert "faith-jobs" in str(failures[1])


def test_a_job_that_is_given_up_lets_go_of_its_voxels_without_the_collector(viewers, no_leaks):
    owner, held = QObject(), []
    jobs = JobQueue(owner)

    def job(ticket):
        held.append(weakref.ref(voxels := np.zeros(8)))
        ticket.dropped.set()
        for_each(lambda _: (voxels, ticket.check()), [1, 2, 3], 2)

    gc.disable()
    try:
        jobs.submit("preview", job, print, lambda _: None)
        wait_until(lambda: not jobs.busy)
        assert held[0]() is None
    finally:
        gc.enable()


def test_what_is_deferred_happens_once_and_before_the_next_frame(viewers, qtbot):
    events = []

    class Painted(QWidget):
        def paintEvent(self, _):
            events.append("frame")

    qtbot.addWidget(widget := Painted())
    with qtbot.waitExposed(widget):
        widget.show()
    qtbot.wait(50)
    events.clear()
    soon, stopped = (
        Deferred(widget, lambda: events.append("action")),
        Deferred(widget, lambda: events.append("stopped")),
    )
    widget.update()
    soon.start(), soon.start(), stopped.start(), stopped.stop()
    qtbot.wait(50)
    assert events == ["action", "frame"]


def test_only_a_slow_fit_gets_a_hint(started, monkeypatch):
    started.seed("include", INCLUDE[0])
    trainer, goes_on = started.session.overview.trainer, threading.Event()
    monkeypatch.setattr(trainer, "fit", lambda *given, fit=trainer.fit: goes_on.wait(60) and fit(*given))
    started.session.change(generosity=0.1)
    try:
        assert started.session.training
        assert "Learning" not in started.controller.hint
        wait_until(lambda: "Learning" in started.widget.notices.hint.text(), 30)
    finally:
        goes_on.set()
    started.settle()
    assert "Learning" not in started.widget.notices.hint.text()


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
