"""The model of each material, trained in the background whenever its seeds or settings change."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from qtpy.QtCore import QObject, Signal

from napari_faith.gui.background import JobQueue
from napari_faith.gui.notices import Notices
from napari_faith.gui.state.fitting import Fit, TrainingRequest
from napari_faith.gui.state.jobs import giving_way
from napari_faith.gui.state.overview import ScanOverview
from napari_faith.gui.state.scan import Point
from napari_faith.gui.state.work import MaterialWork
from napari_faith.inputs.settings import Settings

if TYPE_CHECKING:
    from napari_faith.model import ModelCore


@dataclass
class ModelState:
    """`model` answers a material's present seeds and settings, or is None. `shown` is what the preview should draw."""

    model: "ModelCore | None" = None
    shown: "ModelCore | None" = None
    error: Exception | None = None
    prepared: Settings | None = None
    stroked: dict[Point, int] = field(default_factory=dict)


class Models(QObject):
    """Nothing is trained until there is an `overview`."""

    changed = Signal()
    #: Training has moved seeds.
    snapped = Signal()

    def __init__(self, parent: QObject, jobs: JobQueue, notices: Notices) -> None:
        super().__init__(parent)
        self.overview: ScanOverview | None = None
        self._jobs, self._notices = jobs, notices
        self._of: dict[MaterialWork, ModelState] = {}

    def __getitem__(self, material: MaterialWork) -> ModelState:
        return self._of.setdefault(material, ModelState())

    @property
    def training(self) -> bool:
        return any(self._jobs.awaits(_topic(material)) for material in self._of)

    def keep_only(self, materials: list[MaterialWork]) -> None:
        for material in set(self._of) - set(materials):
            self._jobs.drop(_topic(material))
            del self._of[material]

    def catch_up(self, material: MaterialWork) -> None:
        """Train it, unless that is done or under way."""
        own = self[material]
        if own.model is None and own.error is None and not self._jobs.awaits(_topic(material)):
            self.train(material)

    def train(self, material: MaterialWork) -> None:
        own = self._reset(material)
        if (overview := self.overview) is None:
            return
        if any(len(overview.scan.voxels(points)) for points in (material.seeds.include, material.seeds.exclude)):
            own.shown = own.shown or self._plain(material)
            request = TrainingRequest(overview, material.seeds, material.settings, dict(own.stroked))
            self._jobs.submit(
                _topic(material), request, partial(self._fitted, material), partial(self._failed, material)
            )
        else:
            own.model = own.shown = self._plain(material)

    def prepare(self, material: MaterialWork) -> None:
        """The first seed may be clicked soon, so read and measure what it will need."""
        settings = material.settings
        if (overview := self.overview) and settings != self[material].prepared and not material.seeds:
            self[material].prepared = settings
            job = giving_way()(lambda ticket: overview.trainer.prepare(settings, ticket.check))
            self._jobs.submit("prepare", job, lambda _: None, lambda _: None)  # the fit will tell of any failure

    def show_plain(self, material: MaterialWork) -> None:
        """The global mask, with no model until the next training."""
        self._reset(material).shown = self._plain(material)

    def use(self, material: MaterialWork, model: "ModelCore") -> None:
        own = self._reset(material)
        own.model = own.shown = model

    def _reset(self, material: MaterialWork) -> ModelState:
        self._jobs.drop(_topic(material))
        self._jobs.drop("prepare")
        own = self[material]
        own.model = own.error = own.prepared = None
        return own

    def _fitted(self, material: MaterialWork, fit: Fit) -> None:
        """Snapping is part of the click, so it is no step of its own to undo."""
        for moves in filter(None, fit.moves):
            material.history.seeds = material.seeds.moved(moves)
        if fit.model.snapped:
            self._notices.post("seeds", _moved(fit.model))
        self[material].stroked.clear()
        self.use(material, fit.model.with_seeds_moved())
        if any(fit.moves):
            self.snapped.emit()
        self.changed.emit()

    def _failed(self, material: MaterialWork, error: Exception) -> None:
        self.show_plain(material)
        self[material].error = error
        self.changed.emit()

    def _plain(self, material: MaterialWork) -> "ModelCore":
        from napari_faith.model import ModelCore

        plain: Callable[..., ModelCore] = self.overview.trainer.plain if self.overview else ModelCore.plain
        return plain(material.settings.threshold, dark=material.settings.dark)


def _topic(material: MaterialWork) -> str:
    return f"fit {id(material)}"


def _moved(model: "ModelCore") -> str:
    if len(model.snapped) > 1:
        return f"{len(model.snapped):,} seeds lay just beside a thin structure, and moved onto it."
    where = "" if model.snapped[0][0] == model.snapped_to[0][0] else ", in the next slice"
    return f"The seed lay just beside a thin structure, and moved onto it{where}."
