"""The effect of each material's clean-up, and the basins of the result, are worked out in the background."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from qtpy.QtCore import QObject, QTimer, Signal

from napari_faith.errors import HopelessRun
from napari_faith.gui.background import Deferred, JobQueue
from napari_faith.gui.notices import Notices, plain_words
from napari_faith.gui.session import Session
from napari_faith.gui.state.jobs import Ticket, giving_way
from napari_faith.gui.state.scan import Point, Scan
from napari_faith.gui.state.work import for_run
from napari_faith.inputs.labels import DEFAULT_NAME
from napari_faith.inputs.points import as_points, point_text
from napari_faith.project import Material
from napari_faith.project.project import OBJECT_KINDS
from napari_faith.steps import (
    Steps,
    acting,
    are_filled,
    first_edits,
    keeping_points,
    labelling,
    listed,
    points_in,
    voxels_in,
    with_late_points,
)
from napari_faith.steps.named_parts import BasinKind, PartStep
from napari_faith.steps.parts import DropParts
from napari_faith.typing import Region
from napari_faith.volume.regions import are_inside, corner, whole

if TYPE_CHECKING:
    from napari_faith.engine.colouring import BasinMap
    from napari_faith.model import ModelCore
    from napari_faith.run.preview import CleanUpEffect, PreviewRun

_PATIENCE_MS, _TICK_MS = 30, 300


class _Question(NamedTuple):
    """A request for the effect of the first material's steps. The others are there if it refers to any."""

    scan: Scan
    region: Region
    materials: tuple[Material, ...]
    #: Materials compare without these.
    models: "tuple[ModelCore, ...]"
    kinds: frozenset[BasinKind] = frozenset()

    def is_for_the_mask_of(self, other: "_Question | None") -> bool:
        return other is not None and self[:-1] == other[:-1]


class _Answer(NamedTuple):
    effect: "CleanUpEffect | None" = None
    #: The kind and the voxel of each object click that lies on no part.
    strays: tuple[tuple[str, Point], ...] = ()
    error: Exception | None = None
    basins: "Mapping[BasinKind, BasinMap]" = MappingProxyType({})


@dataclass
class _State:
    """The state of one material. Its last answer stays until the next, so that a dropped object does not flicker."""

    asked: _Question | None = None
    answer: _Answer = _Answer()  # noqa: RUF009 (a tuple)
    answered: _Question | None = None
    #: Only the worker touches this. It spares applying the model again when just the steps change.
    run: "PreviewRun | None" = None

    @property
    def has_basins(self) -> bool:
        return bool(self.asked and self.asked.kinds)

    @giving_way()
    def work_out(self, question: _Question, ticket: Ticket) -> _Answer:
        from napari_faith.run import preview
        from napari_faith.run.suiting import lies_on_mask

        scan, region, (material, *others), (model, *_), kinds = question

        def is_stray(click: tuple[str, Point]) -> bool:
            ticket.check()
            return not lies_on_mask(model, scan.volume.array, click[1], material.steps)

        strays = tuple(filter(is_stray, points_in(material.steps)))
        late = [point for kind, point in strays if kind in OBJECT_KINDS and are_filled(material.steps)]
        steps = keeping_points(material.steps, lambda point: point not in [stray for _, stray in strays])
        if not kinds and not (_cleans(steps) and preview.is_small_enough(region)):
            return _Answer(None, tuple(stray for stray in strays if stray[1] not in late))
        self.run = run = self.run or preview.PreviewRun(scan.volume, region, material)
        if late:
            unchosen = tuple(step for step in steps if not isinstance(step, DropParts))
            filled = run.effect_of([replace(material, steps=unchosen), *others], ticket.check).after
            late = [point for point in late if filled[tuple(np.subtract(point, corner(region)).tolist())]]
            strays = tuple(stray for stray in strays if stray[1] not in late)
            steps = keeping_points(material.steps, lambda point: point not in [stray for _, stray in strays])
        effect = run.effect_of([replace(material, steps=with_late_points(steps, late)), *others], ticket.check)
        return _Answer(effect, strays, basins={kind: run.basins(kind, ticket.check) for kind in sorted(kinds)})


class CleanUpPreview(QObject):
    """The preview of the clean-up. It begins only while `may_begin` says so, as the answer to a click comes first."""

    changed = Signal()
    progressed = Signal()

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
        self._soon = Deferred(self, self._begin)
        self._tick = QTimer(self)
        self._tick.setInterval(_TICK_MS)
        self._tick.timeout.connect(self._on_tick)

    @property
    def note(self) -> str:
        """A note on what the preview leaves out of the clean-up."""
        scan, region = self._scan, self._region
        if scan is None or region is None:
            return ""
        from napari_faith.run.preview import is_small_enough

        is_trial, notes = region != whole(scan.volume.shape), []
        materials = self._session.project.materials
        unseen = [one for one in materials if one.key in self._states and not self._states[one.key].has_basins]
        if any(labelling(one.steps_on) for one in unseen) and not is_small_enough(region):
            notes.append("On so large a scan, the parts are shown once you choose one to click on.")
        elif unseen and not is_small_enough(region):
            remedy = "Draw a smaller one." if is_trial else "Draw a Trial box to see it there."
            notes.append(f"The {'trial box' if is_trial else 'scan'} is too large to preview the steps. {remedy}")
        elif self._states and is_trial:
            notes.append("The steps are shown in the trial box, and see only that.")
        clicks = scan.voxels(p for m in materials for p in m.seeds.keep + m.seeds.drop)
        on_parts = as_points(at[-3:] for one in materials for at in voxels_in(labelling(one.steps)))
        if not (are_inside(clicks, region).all() and are_inside(on_parts, region).all()):
            notes.append("Object clicks outside the trial box do not count.")
        return " ".join(notes)

    @property
    def is_working(self) -> bool:
        return bool(self._owed) or any(self.jobs.awaits(_topic(key)) for key in self._states)

    @property
    def region(self) -> Region | None:
        return self._region

    @property
    def basins_done(self) -> float | None:
        """How far the basins of the material being edited have come, while they are worked on."""
        state = self._states.get(self._session.material.key)
        if state is None or not state.has_basins or state.asked is state.answered:
            return None
        return state.run.fraction if state.run else 0

    def basins_of(self, material: Material, *, only_current: bool = False) -> "Mapping[BasinKind, BasinMap]":
        """Return the last basins that were found, or `only_current` ones: those of the mask as it is now."""
        if (state := self._states.get(material.key)) is None:
            return {}
        is_current = state.asked is not None and state.asked.is_for_the_mask_of(state.answered)
        return state.answer.basins if is_current or not only_current else {}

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

    def follow(self, region: Region | None, wanted: frozenset[BasinKind] = frozenset()) -> None:
        """Catch up with the session, for a run on a region. The material being edited gets the `wanted` basins."""
        scan = self._session.scan if self._session.overview and region else None
        materials = [for_run(one, scan, region) for one in self._session.project.materials] if scan and region else []
        if (scan, region) != (self._scan, self._region):
            self._forget(list(self._states))
        self._scan, self._region = scan, region
        needed = set()
        for one in materials:
            own = wanted if one.key is self._session.material.key else frozenset()
            state = self._states.get(one.key, _State())
            if scan and region and (own or _cleans(one.steps) or labelling(one.steps) or state.has_basins):
                question = _with_kinds(_question(scan, region, one, materials), one, own, state.asked)
                if _cleans(one.steps) or labelling(one.steps) or own or (question and question.kinds):
                    needed.add(one.key)
                    self._ask(one.key, self._states.setdefault(one.key, state), question)
        self._forget(self._states.keys() - needed)
        if self._owed:
            self._soon.start(_PATIENCE_MS)
        self._tell()

    def _ask(self, key: object, state: _State, question: _Question | None) -> None:
        if question != state.asked:
            state.asked = question
            self.jobs.drop(_topic(key))
            self._owed.add(key)

    def _forget(self, keys: Iterable[object]) -> None:
        for key in keys:
            self.jobs.drop(_topic(key))
            self._owed.discard(key)
            del self._states[key]

    def close(self) -> None:
        self.jobs.close()

    def _begin(self) -> None:
        if not self._may_begin():
            self._soon.start(_PATIENCE_MS)
            return
        for key in list(self._owed):
            if (state := self._states[key]).asked:
                answered, failed = (
                    partial(self._answered, state, state.asked),
                    partial(self._failed, state, state.asked),
                )
                self.jobs.submit(_topic(key), partial(state.work_out, state.asked), answered, failed)
            if state.asked or not self._session.training:
                self._owed.remove(key)
        self._tick.start()
        self.changed.emit()

    def _on_tick(self) -> None:
        if not self.is_working:
            self._tick.stop()
        self.progressed.emit()

    def _answered(self, state: _State, question: _Question, answer: _Answer) -> None:
        state.answered, state.answer = question, answer
        self._tell()
        self.changed.emit()

    def _failed(self, state: _State, question: _Question, error: Exception) -> None:
        self._answered(state, question, _Answer(error=error))

    def _tell(self) -> None:
        """Show the first fault that still stands."""
        for material in (project := self._session.project).materials:
            if (state := self._states.get(material.key)) is None or state.asked is None:
                continue
            title, clicks = project.title(material), points_in(state.asked.materials[0].steps)
            if strays := [stray for stray in state.answer.strays if stray in clicks]:
                kind, voxel = strays[0]
                place = point_text(state.asked.scan.on_sliders(voxel))
                text = f"{title}The point to {kind} at {place} lies on no part of the mask."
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
    bare = [
        Material(
            one.name if needed[1:] else DEFAULT_NAME,
            steps=tuple(s for s in one.steps if not isinstance(s, PartStep)),
            model=one.model,
        )
        for one in needed
    ]
    return _Question(scan, region, tuple(bare), tuple(one.trained for one in needed))


def _with_kinds(
    question: _Question | None, material: Material, wanted: frozenset[BasinKind], last: _Question | None
) -> _Question | None:
    """Add the basins to find. On a large scan they take minutes, so they wait for a tool, and stay with the mask."""
    from napari_faith.run.preview import is_small_enough

    if question is None:
        return None
    kinds = wanted | (last.kinds if last and question.is_for_the_mask_of(last) else frozenset())
    if kinds or is_small_enough(question.region):
        kinds |= {step.kind for step in labelling(material.steps)}
    return question._replace(kinds=kinds)


def _cleans(steps: Steps) -> bool:
    """Tell whether any step needs more than the voxels in view."""
    return len(acting(steps)) > bool(first_edits(steps))


def _topic(key: object) -> str:
    return f"clean-up {id(key)}"
