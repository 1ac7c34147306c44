"""What each material's clean-up will do, worked out in the background for the preview."""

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
from napari_faith.gui.state.seed_history import OBJECT_KINDS
from napari_faith.gui.state.work import MaterialWork
from napari_faith.inputs.clean_up import CleanUp
from napari_faith.inputs.points import point_text
from napari_faith.typing import Region
from napari_faith.volume.regions import are_inside, whole

if TYPE_CHECKING:
    from napari_faith.model import ModelCore
    from napari_faith.run.rehearsal import CleanUpEffect, Rehearsal

_PATIENCE_MS = 30


class _Question(NamedTuple):
    scan: Scan
    model: "ModelCore"
    steps: CleanUp
    region: Region


class _Answer(NamedTuple):
    effect: "CleanUpEffect | None" = None
    #: The kind and the voxel of each object click that lies on no part.
    strays: tuple[tuple[str, Point], ...] = ()
    error: Exception | None = None


@dataclass
class _State:
    """Of one material. Its last answer stands in until the next, so that a dropped object does not flicker."""

    asked: _Question | None = None
    answer: _Answer = _Answer()  # noqa: RUF009 (a tuple)
    #: Only the worker touches this. It spares applying the model again when just the steps change.
    rehearsed: "tuple[object, Rehearsal] | None" = None

    @giving_way()
    def work_out(self, question: _Question, ticket: Ticket) -> _Answer:
        from napari_faith.run import rehearsal
        from napari_faith.run.objects import lies_on_mask

        scan, model, steps, region = question

        def is_stray(point: Point) -> bool:
            ticket.check()
            return not lies_on_mask(model, scan.volume.array, point)

        strays = tuple((kind, point) for kind in OBJECT_KINDS for point in filter(is_stray, getattr(steps, kind)))
        keep, drop = (tuple(p for p in getattr(steps, kind) if (kind, p) not in strays) for kind in OBJECT_KINDS)
        steps = replace(steps, keep=keep, drop=drop)
        if not steps.acts or not rehearsal.is_small_enough(region):
            return _Answer(None, strays)
        subject = scan.token, model.fingerprint, region
        if self.rehearsed is None or self.rehearsed[0] != subject:
            self.rehearsed = subject, rehearsal.Rehearsal(scan.volume, model, region, ticket.check)
        return _Answer(self.rehearsed[1].effect_of(steps, ticket.check), strays)


class CleanUpPreview(QObject):
    """It begins only while `may_begin` says so, as the answer to a click comes first."""

    changed = Signal()

    def __init__(self, parent: QObject, session: Session, notices: Notices, may_begin: Callable[[], bool]) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self._session, self._notices, self._may_begin = session, notices, may_begin
        self._region: Region | None = None
        self._scan: Scan | None = None
        self._states: dict[MaterialWork, _State] = {}
        self._owed: set[MaterialWork] = set()
        self._told = ""
        self._soon = deferred(self, self._begin)

    @property
    def busy(self) -> bool:
        return bool(self._soon.isActive())

    @property
    def note(self) -> str:
        """What the preview leaves out of the clean-up."""
        scan, region = self._scan, self._region
        if scan is None or region is None:
            return ""
        from napari_faith.run import rehearsal

        is_trial, notes = region != whole(scan.volume.shape), []
        if self._states and not rehearsal.is_small_enough(region):
            remedy = "Draw a smaller one." if is_trial else "Draw a Trial box to see it there."
            notes.append(f"The {'trial box' if is_trial else 'scan'} is too large to preview the clean-up. {remedy}")
        elif self._states and is_trial:
            notes.append("The clean-up is shown in the trial box, and sees only that.")
        clicks = scan.voxels(p for m in self._session.work.materials for p in m.seeds.keep + m.seeds.drop)
        if not are_inside(clicks, region).all():
            notes.append("Object clicks outside the trial box do not count.")
        return " ".join(notes)

    @property
    def is_working(self) -> bool:
        return bool(self._owed) or any(self.jobs.awaits(_topic(material)) for material in self._states)

    def forbids_a_run(self) -> bool:
        """Whether it is known that a run would refuse the object clicks. If so, the reason is shown again."""
        refusals = (s.answer.strays or isinstance(s.answer.error, HopelessRun) for s in self._states.values())
        if self.is_working or not any(refusals):
            return False
        self._told = ""
        self._tell()
        return True

    def effect_on(self, material: MaterialWork) -> "CleanUpEffect | None":
        return self._states[material].answer.effect if material in self._states else None

    def follow(self, region: Region | None) -> None:
        """Catch up with the session, for a run on `region`."""
        session = self._session
        scan = session.scan if session.overview and region else None
        steps = {m: m.clean_up(scan, region) for m in session.work.materials} if scan and region else {}
        for material in list(self._states):
            if (scan, region) != (self._scan, self._region) or material not in steps or not steps[material].acts:
                self.jobs.drop(_topic(material))
                self._owed.discard(material)
                del self._states[material]
        self._scan, self._region = scan, region
        for material in (material for material in steps if steps[material].acts):
            state, model = self._states.setdefault(material, _State()), session.models[material].model
            question = _Question(scan, model, steps[material], region) if scan and model and region else None
            if question != state.asked:
                state.asked = question
                self.jobs.drop(_topic(material))
                self._owed.add(material)
        if self._owed:
            self._soon.start(_PATIENCE_MS)
        self._tell()

    def close(self) -> None:
        self.jobs.close()

    def _begin(self) -> None:
        if not self._may_begin():
            self._soon.start(_PATIENCE_MS)
            return
        for material in list(self._owed):
            state = self._states[material]
            if state.asked:
                answered = partial(self._answered, state)
                failed = partial(self._failed, state)
                self.jobs.submit(_topic(material), partial(state.work_out, state.asked), answered, failed)
            if state.asked or self._session.models[material].error:
                self._owed.remove(material)
        self.changed.emit()

    def _answered(self, state: _State, answer: _Answer) -> None:
        state.answer = answer
        self._tell()
        self.changed.emit()

    def _failed(self, state: _State, error: Exception) -> None:
        self._answered(state, _Answer(error=error))

    def _tell(self) -> None:
        """Of the first fault that still stands."""
        for material, state in self._states.items():
            if state.asked is None:
                continue
            title = self._session.work.title(material)
            if strays := tuple(
                stray for stray in state.answer.strays if stray[1] in getattr(state.asked.steps, stray[0])
            ):
                (kind, voxel), point = strays[0], state.asked.scan.point(strays[0][1])
                text = f"{title}The point to {kind} at {point_text(voxel)} lies on no part of the mask."
                self._say(text, ("Remove it", partial(self._remove, material, kind, point)))
                return
            if state.answer.error:
                self._say(title + plain_words(state.answer.error))
                return
        self._say("")

    def _say(self, text: str, *actions: tuple[str, Callable[[], None]]) -> None:
        if text != self._told:
            self._told = text
            self._notices.post("objects", text, *actions, error=True) if text else self._notices.clear("objects")

    def _remove(self, material: MaterialWork, kind: str, point: Point) -> None:
        self._session.set_materials(self._session.work.materials, material)
        self._session.set_seeds(material.seeds.without(kind, point))


def _topic(material: MaterialWork) -> str:
    return f"clean-up {id(material)}"
