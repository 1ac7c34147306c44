"""The materials of a scan, their seeds and settings, and every edit of those. Knows nothing of the viewer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QObject, Signal

from napari_faith.errors import FaithError
from napari_faith.gui import compat
from napari_faith.gui.background import JobQueue
from napari_faith.gui.models import Models
from napari_faith.gui.notices import Notices, plain_words
from napari_faith.gui.state.jobs import giving_way
from napari_faith.gui.state.overview import ScanOverview, look_over
from napari_faith.gui.state.scan import Point, Scan
from napari_faith.gui.state.seed_history import Seeds
from napari_faith.gui.state.work import MaterialWork, ScanWork
from napari_faith.inputs.limits import MAX_OBJECT_POINTS
from napari_faith.inputs.settings import Settings
from napari_faith.typing import Region

if TYPE_CHECKING:
    from napari_faith.model import ModelCore
    from napari_faith.run.materials import Material


class Session(QObject):
    """Seeds, settings and models are those of the `material` being edited, unless a name says otherwise."""

    changed = Signal()
    #: The user has changed what the mask is to be.
    edited = Signal()
    #: Something else that is saved with the work has changed.
    amended = Signal()

    def __init__(self, parent: QObject, notices: Notices) -> None:
        super().__init__(parent)
        self.jobs, self._compiling = JobQueue(self), JobQueue(self)
        self.models = Models(self, self.jobs, notices)
        self.scan: Scan | None = None
        self.work = ScanWork.starting_at(None)
        self.is_losing_seeds = False
        self._notices = notices
        self._waiting: list[Callable[[], None]] = []
        self._told: dict[str, object] = {}
        self.models.changed.connect(self._announce)
        self.models.snapped.connect(self.amended)

    @property
    def overview(self) -> ScanOverview | None:
        return self.models.overview

    @property
    def material(self) -> MaterialWork:
        return self.work.current

    @property
    def settings(self) -> Settings:
        return self.material.settings

    @property
    def seeds(self) -> Seeds:
        return self.material.seeds

    @property
    def model(self) -> "ModelCore | None":
        """None unless it answers the present seeds and settings."""
        return self.models[self.material].model

    @property
    def shown(self) -> "ModelCore | None":
        """What the preview should draw."""
        return self.models[self.material].shown

    @property
    def own_seeds(self) -> Seeds:
        """Those at the present time point or channel."""
        lead = self.scan.lead if self.scan else ()
        return self.seeds.where(lambda point: point[: len(lead)] == lead)

    @property
    def unmet(self) -> frozenset[Point]:
        if self.scan is None or self.shown is None:
            return frozenset()
        return frozenset(map(self.scan.point, self.shown.unmet))

    @property
    def training(self) -> bool:
        return self.is_reading or self.models.training

    @property
    def is_trained(self) -> bool:
        """Whether every material has its model."""
        return all(self.models[material].model for material in self.work.materials)

    @property
    def is_reading(self) -> bool:
        """Whether the first look at the scan is under way."""
        return self.jobs.awaits("overview")

    @property
    def is_usable(self) -> bool:
        """Settings are taken while the scan is still being read, too."""
        return self.overview is not None or self.is_reading

    @property
    def cold(self) -> bool:
        """Whether the kernels may still have to be compiled."""
        return self._compiling.awaits("warm-up")

    def materials(self, region: Region) -> tuple["Material", ...]:
        """All of them, for a run on `region`. Empty unless the session `is_trained`."""
        if self.scan is None or not self.is_trained:
            return ()
        from napari_faith.run.materials import Material

        return tuple(
            Material(model, material.name, material.colour, material.clean_up(self.scan, region))
            for material in self.work.materials
            if (model := self.models[material].model)
        )

    def close(self) -> None:
        self.jobs.close()
        self._compiling.close()

    def open(self, scan: Scan | None, work: ScanWork) -> None:
        for topic in ("overview", "prepare", "suggest"):
            self.jobs.drop(topic)
        self.models.keep_only([])
        self.scan, self.work, self.models.overview = scan, work, None
        self._waiting.clear()
        self._told.clear()
        self._notices.clear("training", "seeds", "navigator", "model", "materials", "removed")
        if scan is not None:
            for material in work.materials:
                material.history.record(material.seeds.where(scan.holds))
            self.jobs.submit("overview", lambda _: _look_over(scan), self._looked_over, self._failed)
        self.changed.emit()

    def change(self, **choices: Any) -> None:
        """Change some settings."""
        try:
            settings = replace(self.settings, **choices)
        except FaithError as error:
            self._refuse(error)
            return
        self.material.chosen |= "threshold" in choices
        if settings != self.settings or (self.model is None and not self.training):
            self.material.settings = settings
            self.models.train(self.material)
            self.models.prepare(self.material)
            self._edited()

    def choose_steps(self, **steps: Any) -> None:
        """Change the clean-up."""
        self.material.steps = replace(self.material.steps, **steps)
        self._edited()

    def choose_run(self, **choices: Any) -> None:
        self.work.run = replace(self.work.run, **choices)
        self.amend()

    def amend(self) -> None:
        self.amended.emit()
        self._announce()

    def try_threshold(self, threshold: float) -> None:
        """While the slider is held: show the global mask, which keeps up with the hand as training cannot."""
        self.material.settings, self.material.chosen = replace(self.settings, threshold=threshold), True
        self.models.show_plain(self.material)
        self._edited()

    def use_automatic_threshold(self) -> None:
        """The first of the overview's proposals or, if that is in use, the next."""
        if self.overview:
            proposals, present = self.overview.proposals, self.settings.threshold
            number = proposals.index(present) + 1 if present in proposals else 0
            self.change(threshold=proposals[number % len(proposals)])

    def set_seeds(self, seeds: Seeds) -> None:
        if max(len(seeds.keep), len(seeds.drop)) > MAX_OBJECT_POINTS:
            self._refuse(FaithError(f"A material takes at most {MAX_OBJECT_POINTS:,} objects to keep, or to drop."))
        else:
            self._step(partial(self.material.history.record, seeds))

    def lose_seeds(self, kind: str) -> None:
        """With their layer. That is not saved, as the user may just be clearing the window from the top."""
        self.is_losing_seeds = True
        try:
            self.set_seeds(self.seeds.replaced(kind, ()))
        finally:
            self.is_losing_seeds = False

    def add_stroke(self, kind: str, points: Sequence[Point], axis: int) -> None:
        """Its seeds are one step to undo. They were drawn on a slice across that `axis` of the scan."""
        if kind == "include":
            self.models[self.material].stroked |= dict.fromkeys(set(points) - set(self.seeds.include), axis)
        self.set_seeds(self.seeds.replaced(kind, (*self.seeds.of(kind), *points)))

    def undo(self) -> None:
        self._step(self.material.history.undo)

    def redo(self) -> None:
        self._step(self.material.history.redo)

    def set_materials(
        self,
        materials: Sequence[MaterialWork],
        current: MaterialWork,
        models: "Mapping[MaterialWork, ModelCore] | None" = None,
    ) -> None:
        """Those that are new and come with none of the `models` are trained."""
        self.work.materials, self.work.current = list(materials), current
        self.models.keep_only(self.work.materials)
        for material, model in (models or {}).items():
            self.models.use(material, model)
        for material in (current, *materials):
            self.models.catch_up(material)
        self._edited()

    def when_trained(self, go_on: Callable[[], None]) -> None:
        """Call `go_on` as soon as every material has its model. If one gets none, the reason is shown instead."""
        self._waiting.append(go_on)
        self._told.pop("training", None)
        self._announce()

    def suggest(self, found: Callable[[Point | None], None]) -> None:
        def ask() -> None:
            if (overview := self.overview) and (model := self.model):
                self.jobs.submit(
                    "suggest",
                    lambda _: overview.trainer.suggest(model),
                    lambda voxel: found(None if voxel is None else overview.scan.point(voxel)),
                    partial(self._notices.fail, "seeds"),
                )

        self.when_trained(ask)

    def _looked_over(self, overview: ScanOverview) -> None:
        self.scan, self.models.overview = overview.scan, overview
        for material in (self.material, *self.work.materials):
            if not material.chosen:
                material.settings = replace(material.settings, threshold=overview.proposals[0])
            self.models.catch_up(material)
        failed = partial(self._notices.fail, "training")
        self._compiling.submit("warm-up", lambda _: _compile_kernels(), lambda _: self.changed.emit(), failed)
        self._announce()

    def _failed(self, error: Exception) -> None:
        self._notices.fail("training", error)
        self._announce()

    def _refuse(self, error: FaithError) -> None:
        self._notices.fail("seeds", error)
        self.changed.emit()

    def _step(self, change_seeds: Callable[[], bool]) -> None:
        """A click on an object leaves the model as it is."""
        before = self.seeds
        if change_seeds():
            if (before.include, before.exclude) != (self.seeds.include, self.seeds.exclude):
                self.models.train(self.material)
            self._edited()

    def _edited(self) -> None:
        self.jobs.drop("suggest")
        self._notices.clear("seeds", "files", "navigator")
        self.edited.emit()
        self._announce()

    def _announce(self) -> None:
        if not self.training:
            self._tell_of_models()
            waiting, self._waiting = self._waiting, []
            for go_on in waiting if self.is_trained else ():
                go_on()
        self.changed.emit()

    def _tell_of_models(self) -> None:
        """Each message once, so that one that was dismissed stays away."""
        work = self.work
        errors = [(work.title(m), error) for m in work.materials if (error := self.models[m].error)]
        notes = self.shown.notes if self.shown else ()
        for topic, news in (("training", errors[:1]), ("model", notes)):
            if news == self._told.get(topic, type(news)()):
                continue
            self._told[topic] = news
            if not news:
                self._notices.clear(topic)
            elif topic == "training":
                self._notices.post(topic, errors[0][0] + plain_words(errors[0][1]), error=True)
            else:
                self._notices.post(topic, " ".join(notes))


@giving_way()
def _look_over(scan: Scan) -> ScanOverview:
    compat.preload()
    import_module("napari_faith.run")  # whose materials the GUI thread makes
    return look_over(scan)


@cache
@giving_way()
def _compile_kernels() -> None:
    from napari_faith.training.trainer import warm_up

    warm_up()
