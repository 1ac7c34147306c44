"""Slow work is put off to a background thread, where only the newest answer counts, or to the event loop."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, TypeVar

from qtpy.QtCore import QCoreApplication, QEvent, QObject, QTimer

from napari_faith.gui.state.jobs import Superseded, Ticket

THREAD_NAME = "faith-jobs"
_POLL_MS = 8

T = TypeVar("T")
_Job = Callable[[Ticket], object]


@dataclass(frozen=True)
class _Listener:
    ticket: Ticket
    done: Callable[[Any], object]
    failed: Callable[[Exception], None]


class JobQueue(QObject):
    """A queue that runs jobs in order on one thread, which exists only while there is work.

    A job replaces the earlier one of its topic: that one never starts, or else its answer is dropped. Answers
    reach the GUI thread by polling, so the worker never touches a Qt object that a closing window may delete.
    """

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self._listeners: dict[str, _Listener] = {}
        self._worker = _Worker()
        self._closed = False
        self._poll = QTimer(self)
        self._poll.setInterval(_POLL_MS)
        self._poll.timeout.connect(self._deliver)

    def submit(
        self, topic: str, job: Callable[[Ticket], T], done: Callable[[T], object], failed: Callable[[Exception], None]
    ) -> None:
        if self._closed:
            return
        self.drop(topic)
        ticket = Ticket()
        self._listeners[topic] = _Listener(ticket, done, failed)
        self._worker.add(topic, ticket, job)
        if not self._poll.isActive():
            self._poll.start()

    def drop(self, topic: str) -> None:
        if listener := self._listeners.pop(topic, None):
            listener.ticket.dropped.set()

    def awaits(self, topic: str) -> bool:
        return topic in self._listeners

    @property
    def busy(self) -> bool:
        return bool(self._listeners) or self._worker.running

    def close(self, *, finish: bool = False) -> None:
        """Deliver nothing more. Jobs are told to stop unless they are to `finish`; nobody waits for them."""
        self._closed = True
        if not finish:
            for topic in list(self._listeners):
                self.drop(topic)
        self._listeners.clear()

    def _deliver(self) -> None:
        while not self._worker.answers.empty():
            topic, ticket, answer = self._worker.answers.get()
            listener = self._listeners.get(topic)
            if listener and listener.ticket is ticket:
                del self._listeners[topic]
                try:
                    if isinstance(answer, Exception):
                        raise answer
                    listener.done(answer)
                except Exception as error:
                    listener.failed(error)
        if not self._listeners:
            self._poll.stop()


class _Worker:
    def __init__(self) -> None:
        self.answers: SimpleQueue[tuple[str, Ticket, object]] = SimpleQueue()
        self.running = False
        self._waiting: dict[str, tuple[Ticket, _Job]] = {}
        self._lock = threading.Lock()

    def add(self, topic: str, ticket: Ticket, job: _Job) -> None:
        with self._lock:
            self._waiting.pop(topic, None)
            self._waiting[topic] = ticket, job
            if self.running:
                return
            self.running = True
        threading.Thread(target=self._work, name=THREAD_NAME).start()

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self.running = False
                    return
                topic = next(iter(self._waiting))
                ticket, job = self._waiting.pop(topic)
            try:
                ticket.check()
                answer = job(ticket)
            except Superseded as error:
                answer = error.with_traceback(None)  # whose frames would hold the job's voxels until a collection
            except Exception as error:
                answer = error
            self.answers.put((topic, ticket, answer))


class Deferred(QTimer):
    """A timer that calls `action` from Qt's event loop: once, however often it is started before that.

    Started with no delay, it acts before the window is painted again, which spares a frame. Qt's own does so only on
    some systems.
    """

    def __init__(self, parent: QObject, action: Callable[[], None]) -> None:
        super().__init__(parent)
        self.setSingleShot(True)
        self.timeout.connect(action)
        self._action = action

    def start(self, milliseconds: int = 0) -> None:
        super().start(milliseconds)
        if not milliseconds:
            QCoreApplication.postEvent(self, QEvent(QEvent.Type.User))

    def customEvent(self, _: QEvent) -> None:
        if self.isActive() and not self.interval():
            self.stop()
            self._action()
