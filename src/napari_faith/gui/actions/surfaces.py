"""The surface of any open mask can be shown, compared with another, drawn as a figure or saved."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_faith.errors import FaithError, FromLaterRelease, WouldOverwrite
from napari_faith.gui.actions.long_jobs import LongJobs
from napari_faith.gui.actions.mask_choice import MaskChoice
from napari_faith.gui.background import Deferred
from napari_faith.gui.layers.managed_layer import OUT_OF_DATE
from napari_faith.gui.layers.open_masks import OpenMask
from napari_faith.gui.layers.preview_data import Computed
from napari_faith.gui.layers.result_layers import ResultLayers
from napari_faith.gui.layers.specimen_view import SpecimenView
from napari_faith.gui.layers.surface_layer import BONE_WHITE, Mesh, Scene, SurfaceLayer
from napari_faith.gui.napari_types import Layer, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.state.jobs import JobProgress
from napari_faith.gui.state.runs import FinishedMask, RunRequest
from napari_faith.gui.state.work import parts_of
from napari_faith.inputs.labels import DEFAULT_NAME, OBJECT_COLOURS, Colour, Label, default_colour
from napari_faith.inputs.text import file_names
from napari_faith.typing import Region, Voxels
from napari_faith.volume import Volume
from napari_faith.volume.units import conversion, in_millimetres
from napari_faith.volume.view import Camera, Frame

if TYPE_CHECKING:
    from napari_faith.surface.bodies import Body
    from napari_faith.surface.grey_values import GreyValues

_FROM_THE_VOXELS = "It follows the mask's voxels and not the grey values, as {}."
_COARSE = (
    "{} is too large for the screen, so it is shown {} times as coarse, and without its grey values. "
    "Figures and saved surfaces have all detail."
)
_MAX_TRIANGLES = 1_500_000
THRESHOLD_ALONE = "the threshold alone"
_SHOWING = "Meshing for the screen"
_OTHER = (230, 159, 0)


class MaskOrigin(NamedTuple):
    """The origin of a mask: its file, and the run that `made` it if that was in this window."""

    path: Path | None
    made: FinishedMask | None

    def grey_values(self, mask: Volume, label: int | None) -> tuple["GreyValues | None", str]:
        """Find the grey values behind the mask, or else say why there are none. Call this off the GUI thread."""
        from napari_faith.project.files import read_record
        from napari_faith.run.provenance import Provenance
        from napari_faith.surface.grey_values import GreyValues

        try:
            if self.made:
                provenance = Provenance.of(self.made.record, self.made.path)
                grey = GreyValues.behind(mask, label, provenance, self.made.request.scan.volume)
                return replace(grey, least_placed=0), ""  # it is that scan, though no file may vouch for it
            if self.path is None:
                return None, ""
            provenance = Provenance.of(read_record(self.path), self.path)
        except FromLaterRelease as error:
            return None, f"{_FROM_THE_VOXELS.format('its record is from a later release')} {error}"
        except FaithError:
            return None, _FROM_THE_VOXELS.format("no usable model is on record for it")
        try:
            scan = provenance.opened(provenance.scan.get("path") or "")
            if provenance.vouches_for(scan):
                return GreyValues.behind(mask, label, provenance, scan), ""
        except (FaithError, OSError):
            pass
        return None, _FROM_THE_VOXELS.format("its scan has moved or changed")


class Surfaces(QObject):
    """The surface of the chosen mask, with that of the one `compared` to it. `hidden` gives the labels to leave out."""

    changed = Signal()

    def __init__(
        self,
        parent: QObject,
        viewer: Viewer,
        masks: MaskChoice,
        results: ResultLayers,
        layer: SurfaceLayer,
        view: SpecimenView,
        hidden: Callable[[OpenMask], set[int | None]],
        long_jobs: LongJobs,
        notices: Notices,
    ) -> None:
        super().__init__(parent)
        self.uses_grey, self.smooth, self.simplify, self.fills_hollows, self.is_overlaid = True, 0, 0.0, False, False
        self._compared: OpenMask | str | None = None
        self._viewer, self._masks, self._results, self._layer, self._view = viewer, masks, results, layer, view
        self._hidden, self._long_jobs, self._notices = hidden, long_jobs, notices
        self._shown: object = None
        self._again = Deferred(self, self.show)
        results.replaced.connect(self._on_replaced)
        viewer.dims.events.ndisplay.connect(self._on_view)

    @property
    def is_shown(self) -> bool:
        """Whether the surface in sight is a finished mask's, or is about to be."""
        return self._again.isActive() or (self._layer.is_in_sight and self._layer.own.layer is self._shown)

    @property
    def comparable(self) -> list[OpenMask | str]:
        if (mask := self._masks.chosen) is None:
            return []
        others = (one for one in self._masks.offered if one != mask and one.layer.ndim >= 3)
        return [*[THRESHOLD_ALONE] * bool(self._results.of_layer(mask.layer)), *others]

    @property
    def compared(self) -> OpenMask | str | None:
        return self._compared if self._compared in self.comparable else None

    @compared.setter
    def compared(self, other: OpenMask | str | None) -> None:
        self._compared = other

    def choose(self, name: str, value: object) -> None:
        """Set one of the options of the surface."""
        if value != getattr(self, name):
            setattr(self, name, value)
            self.show_again()
            self.changed.emit()

    def show_again(self) -> None:
        if self.is_shown or ((job := self._long_jobs.progress) and job.title == _SHOWING):
            self._again.start()

    def show(self) -> None:
        """Show the chosen mask's surface, with each label in its colour."""
        if (mask := self._masks.chosen) is None or mask.layer.ndim < 3:
            return
        (volume, lead), bodies, is_overlaid = mask.voxels(self._viewer), self._bodies(mask), self.is_overlaid
        other = self.compared.layer if isinstance(self.compared, OpenMask) else mask.layer
        to_first = np.linalg.solve(self._view.to_scan(mask.layer), self._view.to_scan(other))

        def build(progress: JobProgress, _: bool) -> tuple[list[Mesh], list[str]]:
            from napari_faith.surface.display import surface_arrays, values_at

            meshes, (found, notes) = list[Mesh](), bodies()
            for number, body in enumerate(found):
                share, most = _share(progress, number, len(found)), _MAX_TRIANGLES // len(found)
                vertices, faces, factor = surface_arrays(
                    body.volume, body.options, max_triangles=most, may_thin=True, progress=share
                )
                if not len(faces):
                    raise FaithError(f"{body.name} is empty, hidden or outside the crop, so it has no surface.")
                notes += [_COARSE.format(body.name, factor)] * (factor > 1)
                is_plain = len(colours := body.shades.colours) == 2
                shades = None if is_plain else values_at(body.shades, vertices).astype(np.intp)
                meshes.append(Mesh(vertices, faces, colours[is_plain:], shades))
            if len(found) > 1:
                moved = (meshes[1].vertices @ to_first[:3, :3].T + to_first[:3, 3]).astype(np.float32)
                meshes[1] = (
                    Mesh(moved, meshes[1].faces, [_OTHER]) if is_overlaid else meshes[1]._replace(vertices=moved)
                )
                notes.append(f"{'The orange one' if is_overlaid else 'The one on the right'} is {found[1].name}.")
                notes += ["Where the two agree, it hides the other."] * is_overlaid
            return meshes, notes

        def done(answer: tuple[list[Mesh], list[str]]) -> None:
            meshes, notes = answer
            self._layer.show(mask.layer, f"{_name(mask)} surface", volume.geometry, Scene.of(lead, meshes[:1]))
            self._shown = self._layer.own.layer
            if len(meshes) > 1:
                self._layer.add_beside(lead, *meshes, is_overlaid=is_overlaid)
            self._notices.post("surface", " ".join(notes)) if notes else self._notices.clear("surface")
            self.changed.emit()

        self._long_jobs.start(_SHOWING, build, done, writes=False)

    def save_figure(self, path: Path, cameras: Mapping[str, Camera], **look: Any) -> None:
        """Draw the chosen mask, and any that is compared to it. The file dialog has already asked about replacing."""
        if (mask := self._masks.chosen) is None:
            return
        bodies = self._bodies(mask)

        def write(progress: JobProgress, _: bool) -> Path:
            from napari_faith.engine.driver import Conditions
            from napari_faith.reporting.figure import Page, write_figure

            write_figure(bodies()[0], Page(cameras, **look), path, Conditions(progress=progress, overwrite=True))
            return path

        self._long_jobs.start("Drawing", write, self._notices.offer_to_open)

    def camera_on_screen(self) -> Camera | None:
        """The camera of 3D view, along the axes of the project's view."""
        if self._viewer.dims.ndisplay == 2 or (frame := self._view.frame) is None:
            return None
        ahead, up = (self._view.on_screen() @ frame.matrix[:3, :3].T).tolist()
        return Camera(tuple(ahead), tuple(up))

    def save(self, path: Path, label: Label | None) -> None:
        """Save the surface of a label, or of all. The file dialog has already asked whether to replace `path`."""
        if (mask := self._masks.chosen) is not None:
            merged = f"It is of all {len(mask.labels)} labels together." if len(mask.labels) > 1 and not label else ""
            self._save(mask, {path: label.value if label else None}, merged, overwrite=True)

    def save_each(self, path: Path) -> None:
        """Save a surface for each part and cavity, or else for each material, under its name beside `path`."""
        if (mask := self._masks.chosen) is None:
            return
        labels, lack = list(mask.labels), ""
        if made := self._results.of_layer(mask.layer):
            materials = made.result.request.materials
            sizes = {label["value"]: label["voxels"] for label in made.result.record.get("legend", ())}
            wanted = [label for label in labels if label.value > len(materials)] or labels
            labels = [label for label in wanted if sizes.get(label.value, 1)]
            clicked = {part.name for part in parts_of(materials) if part.clicks}
            why = {False: "is given to nothing", True: "is covered by a later material or lies off the mask"}
            lack = " ".join(
                f"“{one.name}” {why[one.name in clicked]}, so it has no mesh." for one in wanted if one not in labels
            )
        names = file_names(label.name for label in labels)
        if files := {path.with_stem(f"{path.stem}-{name}"): one.value for name, one in zip(names, labels, strict=True)}:
            self._save(mask, files, lack, overwrite=False)
        else:
            self._notices.post("run", lack, error=True)

    def close(self) -> None:
        self._viewer.dims.events.ndisplay.disconnect(self._on_view)

    def _save(self, mask: OpenMask, labels: Mapping[Path, int | None], remark: str, *, overwrite: bool) -> None:
        (volume, _), origin = mask.voxels(self._viewer), self._origin(mask)
        frame = self._view.frame_of(mask.layer, volume)
        cut = "Cut off where the View page crops.\n" * frame.is_cropped
        smooth, simplify, fills_hollows = self.smooth, self.simplify, self.fills_hollows

        def save(progress: JobProgress, overwrite: bool) -> str:
            from napari_faith.engine.driver import Conditions
            from napari_faith.io.checks import check_output_file
            from napari_faith.surface.export import save_surface
            from napari_faith.surface.patches import MeshOptions

            if not overwrite and len(taken := [path.name for path in labels if path.exists()]) > 1:
                raise WouldOverwrite(f"Nothing is saved yet, as each of these already exists: {', '.join(taken)}.", "")
            for path in labels:
                check_output_file(path, (), overwrite=overwrite)
            placed = replace(volume, geometry=in_millimetres(frame.geometry if frame.is_turned else volume.geometry))
            summaries, lack = [], ""
            for number, (path, label) in enumerate(labels.items()):
                grey, lack = origin.grey_values(volume, label) if origin else (None, "")
                options = MeshOptions(grey, smooth, simplify, frame if frame.is_cropped else None)
                conditions = Conditions(progress=_share(progress, number, len(labels)), overwrite=overwrite)
                summaries.append(
                    save_surface(placed, path, label, options, conditions, fills_hollows=fills_hollows).summary()
                )
            return " ".join(filter(None, [cut + "\n".join(summaries), remark, lack, *volume.caveats]))

        self._long_jobs.start("Meshing", save, partial(self._notices.post, "run"), overwrite=overwrite)

    def _bodies(self, mask: OpenMask) -> "Callable[[], tuple[list[Body], list[str]]]":
        """Return a function, for a worker, that gives the bodies to draw and any notes on them."""
        compared, made, smooth = self.compared, self._results.of_layer(mask.layer), self.smooth
        each = []
        for one in (mask, compared) if isinstance(compared, OpenMask) else (mask,):
            volume = one.voxels(self._viewer)[0]
            frame = self._view.frame_of(one.layer, volume)
            each.append((_name(one), volume, frame, self._origin(one), one.legend, *_colours(one, self._hidden(one))))

        def bodies() -> "tuple[list[Body], list[str]]":
            from napari_faith.surface.bodies import Body, Shades
            from napari_faith.surface.patches import MeshOptions

            found, notes = list[Body](), list[str]()
            for name, volume, frame, origin, legend, named, rest in each:
                grey, lack = origin.grey_values(volume, None) if origin else (None, "")
                shades, options = (
                    Shades(volume.array, named, rest),
                    MeshOptions(grey, smooth, 0, frame if frame.is_cropped else None),
                )
                names = {one.value: "the rest" if one.name == DEFAULT_NAME else one.name for one in legend}
                found.append(
                    Body(name, replace(volume, array=shades), shades, _in_unit_of(frame, each[0][2]), options, names)
                )
                notes += [lack] * bool(lack)
            if compared == THRESHOLD_ALONE and made:
                found.append(_threshold_alone(found[0], made.result.request))
            return found, notes

        return bodies

    def _origin(self, mask: OpenMask) -> MaskOrigin | None:
        made = self._results.of_layer(mask.layer)
        return MaskOrigin(mask.path, made.result if made else None) if self.uses_grey else None

    def _on_replaced(self, layer: Layer) -> None:
        if layer is self._layer.source:
            self.show_again()
            self._layer.remove()

    def _on_view(self, _: object) -> None:
        if self._viewer.dims.ndisplay == 2:
            self._notices.clear("surface")
            self._again.stop()


def _name(mask: OpenMask) -> str:
    return mask.layer.name.replace(OUT_OF_DATE, "")


def _share(progress: JobProgress, number: int, count: int) -> Callable[[int, int], None]:
    return lambda done, total: progress(number + done / total, count)


def _colours(mask: OpenMask, hidden: set[int | None]) -> tuple[dict[int, Colour | None], tuple[Colour, ...]]:
    """Return the colours of the named labels, and those of the rest, for which None stands among the `hidden`."""
    if mask.has_objects or len(mask.legend) > 1:
        named = {label.value: None if label.value in hidden else label.colour for label in mask.legend}
        return named, () if None in hidden else tuple(OBJECT_COLOURS) if mask.has_objects else (BONE_WHITE,)
    return {}, (next((one.colour for one in mask.legend if one.colour != default_colour(1)), BONE_WHITE),)


def _in_unit_of(frame: Frame, first: Frame) -> Frame:
    factor = conversion(frame.unit, first.unit)
    matrix = np.diag([factor] * 3 + [1]) @ frame.matrix
    return replace(frame, matrix=matrix, unit=first.unit, whole=frame.whole * factor, box=frame.box * factor)


def _threshold_alone(body: "Body", request: RunRequest) -> "Body":
    """Make the body that the global thresholds alone would have given."""
    from napari_faith.model import ModelCore
    from napari_faith.surface.bodies import Shades

    models = [one.trained for one in request.materials]

    def mask_of(block: Voxels, region: Region, _: object) -> Voxels:
        return np.asarray(np.any([model.global_mask(block[region]) for model in models], axis=0))

    mask = Computed(request.scan.volume.array, (0, 0, 0), mask_of, request.region, body.volume.shape, np.dtype(bool))
    shades, grey = Shades(mask, {}, (BONE_WHITE,)), body.options.grey
    plain = tuple(ModelCore.plain(model.threshold, dark=model.settings.dark) for model in models)
    options = replace(body.options, grey=grey and replace(grey, own=plain, covering=()))
    return body._replace(name=THRESHOLD_ALONE, volume=Volume(shades), shades=shades, options=options, names={})
