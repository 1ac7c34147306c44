"""The seeds and settings for a scan, and the model that follows from them. Knows nothing of the viewer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QObject, Signal

from napari_faith.errors import FaithError
from napari_faith.gui import compat
from napari_faith.gui.background import JobQueue
from napari_faith.gui.notices import Notices
from napari_faith.gui.state.jobs import Ticket, giving_way
from napari_faith.gui.state.overview import ScanOverview, look_over
from napari_faith.gui.state.scan import Point, Scan
from napari_faith.gui.state.seed_history import Seeds
from napari_faith.gui.state.work import ScanWork
from napari_faith.inputs.settings import Settings

if TYPE_CHECKING:
    from napari_faith.model import ModelCore


@dataclass(frozen=True)
class TrainingRequest:
    overview: ScanOverview
    seeds: Seeds
    settings: Settings

    @giving_way()
    def __call__(self, _: Ticket) -> "ModelCore":
        voxels = self.overview.scan.voxels
        return self.overview.trainer.fit(voxels(self.seeds.include), voxels(self.seeds.exclude), self.settings)


class Session(QObject):
    """`model` answers the present seeds and settings, or is None. `shown` is what the preview should draw."""

    changed = Signal()
    edited = Signal()
    run_edited = Signal()
    snapped = Signal()

    def __init__(self, parent: QObject, notices: Notices) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self.scan: Scan | None = None
        self.overview: ScanOverview | None = None
        self.work = ScanWork()
        self.model: ModelCore | None = None
        self.shown: ModelCore | None = None
        self._notices = notices
        self._waiting: list[Callable[[ModelCore], None]] = []

    @property
    def settings(self) -> Settings:
        return self.work.settings

    @property
    def seeds(self) -> Seeds:
        return self.work.history.seeds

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
        return self.is_reading or self.jobs.awaits("fit")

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
        return self.jobs.awaits("warm-up")

    def open(self, scan: Scan | None, work: ScanWork) -> None:
        for topic in ("overview", "warm-up", "fit", "suggest"):
            self.jobs.drop(topic)
        self.scan, self.work = scan, work
        self.overview = self.model = self.shown = None
        self._waiting.clear()
        self._notices.clear("training", "seeds", "navigator", "model")
        if scan is not None:
            work.history.record(self.seeds.where(scan.holds))
            self.jobs.submit("overview", lambda _: _look_over(scan), self._looked_over, self._failed)
        self.changed.emit()

    def change(self, **choices: Any) -> None:
        """Change some settings."""
        try:
            settings = replace(self.settings, **choices)
        except FaithError as error:
            self._notices.fail("seeds", error)
            self.changed.emit()
            return
        self.work.chosen |= "threshold" in choices
        if settings != self.settings or (self.model is None and not self.training):
            self.work.settings = settings
            self._edited()

    def choose_run(self, **choices: Any) -> None:
        self.work.run = replace(self.work.run, **choices)
        self.run_edited.emit()
        self.changed.emit()

    def try_threshold(self, threshold: float) -> None:
        """While the slider is held: show the global mask, which keeps up with the hand as training cannot."""
        self.work.settings, self.work.chosen = replace(self.settings, threshold=threshold), True
        self.jobs.drop("fit")
        self.model, self.shown = None, self._plain()
        self.edited.emit()
        self.changed.emit()

    def use_automatic_threshold(self) -> None:
        """The first of the overview's proposals or, if that is in use, the next."""
        if self.overview:
            proposals, present = self.overview.proposals, self.settings.threshold
            number = proposals.index(present) + 1 if present in proposals else 0
            self.change(threshold=proposals[number % len(proposals)])

    def set_seeds(self, seeds: Seeds) -> None:
        if self.work.history.record(seeds):
            self._edited()

    def undo(self) -> None:
        if self.work.history.undo():
            self._edited()

    def redo(self) -> None:
        if self.work.history.redo():
            self._edited()

    def restore(self, seeds: Seeds, settings: Settings, model: "ModelCore | None" = None) -> None:
        """Take up earlier work. A `model` is used just as it is, until the next edit."""
        self.work.settings, self.work.chosen = settings, True
        self.work.history.record(seeds)
        if model is None:
            self._edited()
        else:
            self.jobs.drop("fit")
            self.edited.emit()
            self._trained(model)

    def with_model(self, use: Callable[["ModelCore"], None]) -> None:
        """Call `use` with the model of the present state, as soon as there is one."""
        if self.model is not None:
            use(self.model)
        elif self.training:
            self._waiting.append(use)

    def suggest(self, found: Callable[[Point | None], None]) -> None:
        def ask(model: "ModelCore") -> None:
            if overview := self.overview:
                self.jobs.submit(
                    "suggest",
                    lambda _: overview.trainer.suggest(model),
                    lambda voxel: found(None if voxel is None else overview.scan.point(voxel)),
                    partial(self._notices.fail, "seeds"),
                )

        self.with_model(ask)

    def _looked_over(self, overview: ScanOverview) -> None:
        self.scan, self.overview = overview.scan, overview
        if not self.work.chosen:
            self.work.settings = replace(self.settings, threshold=overview.proposals[0])
        if self.model is None:
            self.shown = self._plain()
            self._train()
        failed = partial(self._notices.fail, "training")
        self.jobs.submit("warm-up", lambda _: _compile_kernels(), lambda _: self.changed.emit(), failed)
        self.changed.emit()

    def _edited(self) -> None:
        self._notices.clear("seeds", "files", "navigator")
        self.edited.emit()
        self._train()

    def _train(self) -> None:
        self.model = None
        self.jobs.drop("fit")
        self.jobs.drop("suggest")
        if self.overview and self.own_seeds:
            request = TrainingRequest(self.overview, self.seeds, self.settings)
            self.jobs.submit("fit", request, self._fitted, self._failed)
        elif self.overview:
            self._trained(self._plain())
            return
        self.changed.emit()

    def _fitted(self, model: "ModelCore") -> None:
        """Snapping is part of the click, so it is no step of its own to undo."""
        if model.snapped and self.scan:
            starts, ends = (map(self.scan.point, voxels) for voxels in (model.snapped, model.snapped_to))
            self.work.history.seeds = self.seeds.moved(dict(zip(starts, ends, strict=True)))
            self._notices.post("seeds", _moved(model))
            self.snapped.emit()
        self._trained(model.with_seeds_moved())

    def _trained(self, model: "ModelCore") -> None:
        self.model = self.shown = model
        self._notices.clear("training")
        if model.notes:
            self._notices.post("model", " ".join(model.notes))
        else:
            self._notices.clear("model")
        waiting, self._waiting = self._waiting, []
        for use in waiting:
            use(model)
        self.changed.emit()

    def _failed(self, error: Exception) -> None:
        self._waiting.clear()
        self.shown = self._plain() if self.overview else None
        self._notices.fail("training", error)
        self.changed.emit()

    def _plain(self) -> "ModelCore":
        from napari_faith.model import ModelCore

        plain = self.overview.trainer.plain if self.overview else ModelCore.plain
        return plain(self.settings.threshold, dark=self.settings.dark)


def _moved(model: "ModelCore") -> str:
    if len(model.snapped) > 1:
        return f"{len(model.snapped):,} seeds lay just beside a thin structure, and moved onto it."
    where = "" if model.snapped[0][0] == model.snapped_to[0][0] else ", in the next slice"
    return f"The seed lay just beside a thin structure, and moved onto it{where}."


@giving_way()
def _look_over(scan: Scan) -> ScanOverview:
    compat.preload()
    return look_over(scan)


@cache
@giving_way()
def _compile_kernels() -> None:
    from napari_faith.training.trainer import warm_up

    warm_up()
