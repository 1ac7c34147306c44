"""The effect of each material's clean-up is worked out in the background, for the preview."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from qtpy.QtCore import QObject, Signal

from napari_faith.errors import HopelessRun
from napari_faith.gui.background import JobQueue, deferred
from napari_faith.gui.notices import Notices, plain_words
from napari_faith.gui.session import Session
from napari_faith.gui.state.jobs import Ticket, giving_way
from napari_faith.gui.state.scan import Point, Scan
from napari_faith.gui.state.work import for_run
from napari_faith.inputs.labels import DEFAULT_NAME
from napari_faith.inputs.points import point_text
from napari_faith.project import Material
from napari_faith.project.project import OBJECT_KINDS
from napari_faith.steps import acting, keeping_points, listed, points_in
from napari_faith.typing import Region
from napari_faith.volume.regions import are_inside, whole

if TYPE_CHECKING:
    from napari_faith.model import ModelCore
    from napari_faith.run.in_memory import CleanUpEffect, InMemoryRun

_PATIENCE_MS = 30


class _Question(NamedTuple):
    """A request for the effect of the first material's steps. The others are there if it refers to any."""

    scan: Scan
    region: Region
    materials: tuple[Material, ...]
    #: Materials compare without these.
    models: "tuple[ModelCore, ...]"


class _Answer(NamedTuple):
    effect: "CleanUpEffect | None" = None
    #: The kind and the voxel of each object click that lies on no part.
    strays: tuple[tuple[str, Point], ...] = ()
    error: Exception | None = None


@dataclass
class _State:
    """The state of one material. Its last answer stays until the next, so that a dropped object does not flicker."""

    asked: _Question | None = None
    answer: _Answer = _Answer()  # noqa: RUF009 (a tuple)
    #: Only the worker touches this. It spares applying the model again when just the steps change.
    run: "InMemoryRun | None" = None

    @giving_way()
    def work_out(self, question: _Question, ticket: Ticket) -> _Answer:
        from napari_faith.run import in_memory
        from napari_faith.run.suiting import lies_on_mask

        scan, region, (material, *others), (model, *_) = question

        def is_stray(click: tuple[str, Point]) -> bool:
            ticket.check()
            return not lies_on_mask(model, scan.volume.array, click[1])

        strays = tuple(filter(is_stray, points_in(material.steps)))
        steps = keeping_points(material.steps, lambda point: point not in [stray for _, stray in strays])
        if not acting(steps) or not in_memory.is_small_enough(region):
            return _Answer(None, strays)
        self.run = self.run or in_memory.InMemoryRun(scan.volume, region, material)
        return _Answer(self.run.effect_of([replace(material, steps=steps), *others], ticket.check), strays)


class CleanUpPreview(QObject):
    """The preview of the clean-up. It begins only while `may_begin` says so, as the answer to a click comes first."""

    changed = Signal()

    def __init__(self, parent: QObject, session: Session, notices: Notices, may_begin: Callable[[], bool]) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self._session, self._notices, self._may_begin = session, notices, may_begin
        self._region: Region | None = None
        self._scan: Scan | None = None
        #: By the keys of the materials.
        self._states: dict[object, _State] = {}
        self._owed: set[object] = set()
        self._told = ""
        self._soon = deferred(self, self._begin)

    @property
    def note(self) -> str:
        """A note on what the preview leaves out of the clean-up."""
        scan, region = self._scan, self._region
        if scan is None or region is None:
            return ""
        from napari_faith.run import in_memory

        is_trial, notes = region != whole(scan.volume.shape), []
        if self._states and not in_memory.is_small_enough(region):
            remedy = "Draw a smaller one." if is_trial else "Draw a Trial box to see it there."
            notes.append(f"The {'trial box' if is_trial else 'scan'} is too large to preview the clean-up. {remedy}")
        elif self._states and is_trial:
            notes.append("The clean-up is shown in the trial box, and sees only that.")
        clicks = scan.voxels(p for m in self._session.project.materials for p in m.seeds.keep + m.seeds.drop)
        if not are_inside(clicks, region).all():
            notes.append("Object clicks outside the trial box do not count.")
        return " ".join(notes)

    @property
    def is_working(self) -> bool:
        return bool(self._owed) or any(self.jobs.awaits(_topic(key)) for key in self._states)

    def forbids_a_run(self) -> bool:
        """Tell whether a run is known to refuse the object clicks. If so, show the reason again."""
        refusals = (s.answer.strays or isinstance(s.answer.error, HopelessRun) for s in self._states.values())
        if self.is_working or not any(refusals):
            return False
        self._told = ""
        self._tell()
        return True

    def effect_on(self, material: Material) -> "CleanUpEffect | None":
        return self._states[material.key].answer.effect if material.key in self._states else None

    def follow(self, region: Region | None) -> None:
        """Catch up with the session, for a run on a region."""
        scan = self._session.scan if self._session.overview and region else None
        materials = [for_run(one, scan, region) for one in self._session.project.materials] if scan and region else []
        questions = {
            one.key: _question(scan, region, one, materials)
            for one in materials
            if scan and region and acting(one.steps)
        }
        for key in list(self._states):
            if (scan, region) != (self._scan, self._region) or key not in questions:
                self.jobs.drop(_topic(key))
                self._owed.discard(key)
                del self._states[key]
        self._scan, self._region = scan, region
        for key, question in questions.items():
            if question != (state := self._states.setdefault(key, _State())).asked:
                state.asked = question
                self.jobs.drop(_topic(key))
                self._owed.add(key)
        if self._owed:
            self._soon.start(_PATIENCE_MS)
        self._tell()

    def close(self) -> None:
        self.jobs.close()

    def _begin(self) -> None:
        if not self._may_begin():
            self._soon.start(_PATIENCE_MS)
            return
        for key in list(self._owed):
            if (state := self._states[key]).asked:
                answered, failed = partial(self._answered, state), partial(self._failed, state)
                self.jobs.submit(_topic(key), partial(state.work_out, state.asked), answered, failed)
            if state.asked or not self._session.training:
                self._owed.remove(key)
        self.changed.emit()

    def _answered(self, state: _State, answer: _Answer) -> None:
        state.answer = answer
        self._tell()
        self.changed.emit()

    def _failed(self, state: _State, error: Exception) -> None:
        self._answered(state, _Answer(error=error))

    def _tell(self) -> None:
        """Show the first fault that still stands."""
        for material in (project := self._session.project).materials:
            if (state := self._states.get(material.key)) is None or state.asked is None:
                continue
            title, clicks = project.title(material), points_in(state.asked.materials[0].steps)
            if strays := [stray for stray in state.answer.strays if stray in clicks]:
                kind, voxel = strays[0]
                text = f"{title}The point to {kind} at {point_text(voxel)} lies on no part of the mask."
                removal = "Remove it", partial(self._remove, material.key, kind, state.asked.scan.point(voxel))
                self._say(text, *[removal] * (kind in OBJECT_KINDS))
                return
            if state.answer.error:
                self._say(title + plain_words(state.answer.error))
                return
        self._say("")

    def _say(self, text: str, *actions: tuple[str, Callable[[], None]]) -> None:
        if text != self._told:
            self._told = text
            self._notices.post("objects", text, *actions, error=True) if text else self._notices.clear("objects")

    def _remove(self, key: object, kind: str, point: Point) -> None:
        self._session.choose(self._session.project.keys.index(key))
        self._session.set_seeds(self._session.seeds.without(kind, point))


def _question(scan: Scan, region: Region, material: Material, everything: list[Material]) -> _Question | None:
    """Make a question of only what affects the clean-up, so that none is repeated. None if a model is missing."""
    needed = (
        [material, *(one for one in everything if one is not material)] if listed(material.steps, str) else [material]
    )
    if not all(one.model for one in needed):
        return None
    bare = [Material(one.name if needed[1:] else DEFAULT_NAME, steps=one.steps, model=one.model) for one in needed]
    return _Question(scan, region, tuple(bare), tuple(one.trained for one in needed))


def _topic(key: object) -> str:
    return f"clean-up {id(key)}"
