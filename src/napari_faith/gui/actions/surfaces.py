"""The surface of any open mask: show it, or save it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from uuid import UUID

from qtpy.QtCore import QObject, Signal

from napari_faith.errors import FaithError
from napari_faith.gui.actions.long_jobs import LongJobs
from napari_faith.gui.actions.runner import Runner
from napari_faith.gui.layers.hidden_layers import HiddenLayers
from napari_faith.gui.layers.open_masks import OpenMask, open_masks
from napari_faith.gui.layers.result_layers import ResultLayers
from napari_faith.gui.layers.surface_layer import BONE_WHITE, Mesh, SurfaceLayer
from napari_faith.gui.napari_types import Layer, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.state.jobs import JobProgress
from napari_faith.gui.state.run_choices import beside, file_name
from napari_faith.inputs.labels import Colour
from napari_faith.typing import Sliceable
from napari_faith.volume.arrays import OneLabel
from napari_faith.volume.units import UNITS

_MAX_TRIANGLES = 1_500_000


class Surfaces(QObject):
    changed = Signal()

    def __init__(
        self,
        parent: QObject,
        viewer: Viewer,
        runner: Runner,
        results: ResultLayers,
        hidden_layers: HiddenLayers,
        long_jobs: LongJobs,
        notices: Notices,
    ) -> None:
        super().__init__(parent)
        self.layer = SurfaceLayer(self, viewer, hidden_layers)
        self.smooth = 0
        self._viewer, self._runner, self._results = viewer, runner, results
        self._long_jobs, self._notices = long_jobs, notices
        self._chosen: OpenMask | None = None
        self._seen: list[UUID] = []
        results.replaced.connect(self._on_replaced)

    @property
    def choices(self) -> list[OpenMask]:
        return open_masks(self._viewer)

    @property
    def chosen(self) -> OpenMask | None:
        """The newest mask, until the user picks another. The choice of a material outlasts its layer."""
        choices = self.choices
        new = [mask for mask in choices if mask.layer.unique_id not in self._seen]
        self._seen = [mask.layer.unique_id for mask in choices]
        if new or self._chosen not in choices:
            label, left = self._chosen and self._chosen.label, new or choices
            self._chosen = next((mask for mask in left if mask.label == label), next(iter(left), None))
        return self._chosen

    @property
    def caveat(self) -> str:
        """What speaks against using the chosen mask."""
        mask, order = self.chosen, self._runner.order
        made = self._results.of_layer(mask.layer) if mask else None
        if made is None or order is None or made.result.order.gives_the_mask_of(order):
            return ""
        is_own = made.result.order.is_for_the_scan_of(order)
        return "The mask is out of date." if is_own else "The mask is of another scan."

    @property
    def proposed_file(self) -> Path | None:
        if (mask := self.chosen) is None:
            return None
        path = mask.path or (self._runner.output or Path.cwd() / "mask").with_name(f"{file_name(mask.layer.name)}.stl")
        return beside(path, f"-{file_name(mask.label.name)}.stl" if mask.label else ".stl")

    def choose(self, mask: OpenMask) -> None:
        self._chosen = mask
        self._notices.clear("run")
        self.changed.emit()

    def set_smooth(self, smooth: int) -> None:
        self.smooth = smooth

    def with_chosen(self, action: Callable[[], None], anyway: str) -> None:
        """At once, unless there is a `caveat`. `anyway` is then the button that goes on."""

        def go_on() -> None:
            self._notices.clear("run")
            action()

        if caveat := self.caveat:
            again = "Segment again", partial(self._runner.segment, action)
            self._notices.post("run", caveat, again, (anyway, go_on), error=True)
        else:
            action()

    def show(self) -> None:
        """Each material of a label map in its colour."""
        if (mask := self.chosen) is None:
            return
        (volume, lead), smooth = mask.voxels(self._viewer), self.smooth
        parts: list[tuple[Sliceable, Colour]] = [
            (OneLabel(volume.array, label.value), label.colour) for label in mask.labels
        ]
        parts = parts or [(volume.array, BONE_WHITE)]

        def build(progress: JobProgress, _: bool) -> list[Mesh]:
            from napari_faith.surface import surface_arrays

            def share(number: int, done: int, total: int) -> None:
                progress(number + done / total, len(parts))

            meshes, left = [], _MAX_TRIANGLES
            for number, (voxels, colour) in enumerate(parts):
                vertices, faces = surface_arrays(
                    voxels,
                    smooth=smooth,
                    max_triangles=left // (len(parts) - number),
                    progress=partial(share, number),
                )
                left -= len(faces)
                meshes += [Mesh(vertices, faces, colour)] if len(faces) else []
            if not meshes:
                raise FaithError("The mask is empty, so it has no surface.")
            return meshes

        self._long_jobs.start("Meshing", build, partial(self.layer.show, mask, lead))

    def export(self, path: Path) -> None:
        """The file dialog has already asked whether to replace `path`."""
        if (mask := self.chosen) is None:
            return
        (volume, _), smooth, label = mask.voxels(self._viewer), self.smooth, mask.label and mask.label.value
        merged = f" It is of all {len(mask.labels)} materials together." if len(mask.labels) > 1 else ""

        def export(progress: JobProgress, _: bool) -> str:
            from napari_faith.surface import mesh

            unit = "mm" if volume.unit in UNITS else None
            saved = mesh(volume, path, label=label, smooth=smooth, to_unit=unit, progress=progress, overwrite=True)
            return " ".join([saved.summary() + merged, *volume.caveats])

        self._long_jobs.start("Meshing", export, partial(self._notices.post, "run"))

    def close(self) -> None:
        self.layer.close()

    def _on_replaced(self, layer: Layer) -> None:
        if layer is self.layer.source:
            self.layer.remove()
