"""Each material that lacks a model is trained in the background, and the model is put into the project."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

from qtpy.QtCore import QObject, Signal

from napari_faith.gui.background import JobQueue
from napari_faith.gui.notices import Notices
from napari_faith.gui.state.jobs import Ticket, giving_way
from napari_faith.gui.state.overview import ScanOverview
from napari_faith.gui.state.scan import Point
from napari_faith.inputs.settings import Settings
from napari_faith.project import Material, Seeds
from napari_faith.project.project import History

if TYPE_CHECKING:
    from napari_faith.model import ModelCore


@dataclass
class ModelState:
    """The model that the preview should draw of a material, and the state of its training."""

    shown: "ModelCore | None" = None
    #: The seeds and settings whose training is under way, has failed, or waits for the end of a drag.
    asked: object = None
    error: Exception | None = None
    prepared: Settings | None = None
    #: The include seeds that a stroke has just laid, each with the axis of the scan across which it was sliced.
    stroked: dict[Point, int] = field(default_factory=dict)


class Models(QObject):
    """The models of the present project in a `history`. Nothing is trained until there is an `overview`."""

    changed = Signal()
    #: Training has moved seeds.
    snapped = Signal()

    def __init__(self, parent: QObject, history: History, jobs: JobQueue, notices: Notices) -> None:
        super().__init__(parent)
        self.history = history
        self.overview: ScanOverview | None = None
        self._jobs, self._notices = jobs, notices
        self._of: dict[object, ModelState] = {}

    def __getitem__(self, material: Material) -> ModelState:
        return self._of.setdefault(material.key, ModelState())

    @property
    def training(self) -> bool:
        return any(self._jobs.awaits(_topic(key)) for key in self._of)

    def start_over(self, history: History) -> None:
        """Forget all models, which were made for another scan or none."""
        self._keep_only([])
        history.rewrite(lambda material: replace(material, model=None))
        self.history, self.overview = history, None

    def catch_up(self) -> None:
        """Show each model that the project has, and train each that it lacks, unless that is under way."""
        project = self.history.present
        self._keep_only(project.keys)
        for material in sorted(project.materials, key=lambda one: one is not project.materials[project.current]):
            if material.model is None and self[material].asked != material.training:
                self._train(material)
            elif material.model and (self[material].asked or self[material].shown is not material.model):
                self._reset(material).shown = material.model

    def prepare(self, material: Material) -> None:
        """Read and measure what the first seed will need, as that may be clicked soon."""
        settings = material.settings
        if (overview := self.overview) and settings != self[material].prepared and not material.seeds:
            self[material].prepared = settings
            job = giving_way()(lambda ticket: overview.trainer.prepare(settings, ticket.check))
            self._jobs.submit("prepare", job, lambda _: None, lambda _: None)  # the fit will tell of any failure

    def show_plain(self, material: Material) -> None:
        """Show the global mask, and train nothing for these seeds and settings."""
        own = self._reset(material)
        own.shown, own.asked = self._plain(material), material.training

    def _keep_only(self, keys: list[object]) -> None:
        for key in set(self._of).difference(keys):
            self._jobs.drop(_topic(key))
            del self._of[key]

    def _train(self, material: Material) -> None:
        own = self._reset(material)
        if (overview := self.overview) is None:
            return
        if any(len(overview.scan.voxels(points)) for points in (material.seeds.include, material.seeds.exclude)):
            own.shown, own.asked = own.shown or self._plain(material), material.training
            job = partial(_fit, overview, material, dict(own.stroked))
            self._jobs.submit(
                _topic(material.key), job, partial(self._fitted, material), partial(self._failed, material)
            )
        else:
            self._use(material, self._plain(material), material.seeds)

    def _reset(self, material: Material) -> ModelState:
        self._jobs.drop(_topic(material.key))
        self._jobs.drop("prepare")
        own = self[material]
        own.asked = own.error = own.prepared = None
        return own

    def _use(self, material: Material, model: "ModelCore", seeds: Seeds) -> None:
        """Put a model into the project without a step to undo, since training and snapping are part of the click."""
        project, self._reset(material).shown = self.history.present, model
        if now := project.find(material.key):
            seeds = replace(now.seeds, include=seeds.include, exclude=seeds.exclude)
            self.history.present = project.with_material(replace(now, model=model, seeds=seeds))

    def _fitted(self, material: Material, fit: "tuple[ModelCore, Seeds]") -> None:
        model, seeds = fit
        if model.snapped:
            self._notices.post("seeds", _moved(model))
        self[material].stroked.clear()
        self._use(material, model.with_seeds_moved(), seeds)
        if seeds != material.seeds:
            self.snapped.emit()
        self.changed.emit()

    def _failed(self, material: Material, error: Exception) -> None:
        self.show_plain(material)
        self[material].error = error
        self.changed.emit()

    def _plain(self, material: Material) -> "ModelCore":
        from napari_faith.model import ModelCore

        plain: Callable[..., ModelCore] = self.overview.trainer.plain if self.overview else ModelCore.plain
        return plain(material.settings.threshold, dark=material.settings.dark)


@giving_way()
def _fit(
    overview: ScanOverview, material: Material, stroked: Mapping[Point, int], _: Ticket
) -> "tuple[ModelCore, Seeds]":
    """Train a material, and return its model and its seeds, some of which may have moved."""
    scan, seeds, settings, steadied = overview.scan, material.seeds, material.settings, {}
    # A hand that follows a wall strays by a voxel, and seeds beside the wall would teach the wrong thing.
    for point in set(stroked).intersection(seeds.include) if settings.snap else ():
        best = scan.point(
            overview.trainer.brightest_beside(scan.voxels([point])[0], stroked[point], dark=settings.dark)
        )
        if best not in (point, *seeds.exclude):
            steadied[point] = best
    seeds = seeds.moved(steadied) if steadied else seeds
    model = overview.trainer.fit(scan.voxels(seeds.include), scan.voxels(seeds.exclude), settings)
    snapped = dict(zip(map(scan.point, model.snapped), map(scan.point, model.snapped_to), strict=True))
    return model, seeds.moved(snapped) if snapped else seeds


def _topic(key: object) -> str:
    return f"fit {id(key)}"


def _moved(model: "ModelCore") -> str:
    if len(model.snapped) > 1:
        return f"{len(model.snapped):,} seeds lay just beside a thin structure, and moved onto it."
    where = "" if model.snapped[0][0] == model.snapped_to[0][0] else ", in the next slice"
    return f"The seed lay just beside a thin structure, and moved onto it{where}."
