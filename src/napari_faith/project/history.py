"""Undo and redo are two stacks of projects."""

from collections import deque
from collections.abc import Callable

from napari_faith.project.project import Material, Project

_UNDO_STEPS = 500


class History:
    """A history holds the `present` project. To assign to that is to change it without a step to undo."""

    def __init__(self, project: Project) -> None:
        self.present = project
        self.past: deque[Project] = deque(maxlen=_UNDO_STEPS)
        self.future: deque[Project] = deque()
        self._gesture: object = None

    def record(self, project: Project, gesture: object = None, *, goes_on: bool = False) -> bool:
        """Take an edit, and tell whether it changes anything.

        While a `gesture` such as a drag `goes_on`, all its edits make one step.
        """
        is_change = (project, project.keys) != (self.present, self.present.keys)
        is_continued = gesture is not None and gesture == self._gesture
        if is_change and not is_continued:
            self.past.append(self.present)
            self.future.clear()
        if is_change or is_continued:
            self._gesture = gesture if goes_on else None
        self.present = project
        return is_change

    def undo(self) -> bool:
        return self._shift(self.past, self.future)

    def redo(self) -> bool:
        return self._shift(self.future, self.past)

    def rewrite(self, change: Callable[[Material], Material]) -> None:
        """Change every material, also in the steps to undo and to redo."""
        self.present = self.present.with_each(change)
        self.past, self.future = (
            deque((project.with_each(change) for project in stack), stack.maxlen) for stack in (self.past, self.future)
        )

    def _shift(self, source: deque[Project], target: deque[Project]) -> bool:
        if not source:
            return False
        target.append(self.present)
        self.present, self._gesture = source.pop(), None
        return True
