"""The preview and threshold-map layers, kept in step with the materials and with what is on screen."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from napari.layers import Image, Labels
from napari.utils.colormaps import Colormap
from qtpy.QtCore import QObject, Signal

from napari_faith import picture
from napari_faith.gui import compat
from napari_faith.gui.background import Deferred, JobQueue
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.managed_layer import OPACITY, OUTPUT_TAG, ManagedLayer, label_colours
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.layers.preview_data import Computed, PreviewAnswer, PreviewArray, PreviewCache, PreviewRequest
from napari_faith.gui.napari_types import ArrayLayer, ImageLayer, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.state.composition import Composition
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.sections import Overlay
from napari_faith.inputs.text import shape_text
from napari_faith.volume.regions import contains, extent, whole

L = TypeVar("L", bound=ArrayLayer)

#: Faint, as it may be all the air around a sample.
DROPPED = (*picture.REMOVED, 110)


class Preview(QObject):
    """The preview. `drawn` is the request whose answer or draft is on the canvas. `note` says what that leaves out."""

    changed = Signal()

    def __init__(self, parent: QObject, viewer: Viewer, notices: Notices) -> None:
        super().__init__(parent)
        self.jobs = JobQueue(self)
        self.labels: ManagedLayer[ArrayLayer] = ManagedLayer(viewer)
        self.threshold_map: ManagedLayer[ImageLayer] = ManagedLayer(viewer)
        self.drawn: PreviewRequest | None = None
        self.before = False
        self.with_map = False
        self._is_visible = True
        self.note = ""
        self._viewer, self._notices = viewer, notices
        self._subject: tuple[ImageLayer, Placement, Scan, Composition] | None = None
        self._latest: tuple[Scan, Composition] | None = None
        self._asked: PreviewRequest | None = None
        self._cache = PreviewCache()
        self._focus: tuple[int, ...] | None = None
        # One gesture changes several of napari's properties, which agree with each other only at its end.
        self._soon = Deferred(self, self._request)
        dims, camera = viewer.dims.events, compat.camera(viewer).events
        self._events = [dims.point, dims.order, dims.ndisplay, camera.center, camera.zoom]
        self._events += compat.canvas_resized(viewer)
        for event in self._events:
            event.connect(self._view_changed)

    @property
    def busy(self) -> bool:
        return self._soon.isActive() or self.jobs.awaits("preview")

    @property
    def overlay(self) -> Overlay | None:
        """The preview's labels anywhere in the scan, which are computed as they are read."""
        if self._latest is None:
            return None
        scan, composition = self._latest
        array, shape = scan.volume.array, scan.volume.shape
        labels = Computed(array, composition.halo, composition.labels, whole(shape), shape, np.dtype(np.uint16))
        return Overlay(labels, [None, *_colours(composition, self.before)], np.eye(4))

    @property
    def identity(self) -> object:
        """A value that differs whenever the `overlay` may."""
        return (
            self._latest and self._latest[1].identity,
            self._latest and list(self._latest[1].colours),
            self.before,
        )

    def show(
        self, image: ImageLayer, placement: Placement, scan: Scan, composition: Composition, *, waits: bool = False
    ) -> None:
        """Show a composition. While it `waits`, that is only noted, for other views of it."""
        self._latest = scan, composition
        if waits:
            self.pause()
        elif (subject := (image, placement, scan, composition)) != self._subject:
            self._subject, self._asked = subject, None
            self.jobs.drop("preview")
            self._soon.start()

    def follow(self, placement: Placement) -> None:
        """Move with the scan at once: if it has left the view, no new preview will come to do it."""
        for own in (self.labels, self.threshold_map):
            if self.drawn and own.layer is not None and own.layer.ndim == placement.ndim:
                placement.put(own.layer, self.drawn.corner)

    def pause(self) -> None:
        """Draw nothing until the next `show`."""
        self._subject = self._asked = None
        self.jobs.drop("preview")

    def clear(self) -> None:
        self.pause()
        self._latest = None
        self.drawn, self._focus, self._cache, self._is_visible = None, None, PreviewCache(), True
        self.labels.remove()
        self.threshold_map.remove()
        self._set_note("")

    def set_before(self, before: bool) -> None:
        self.before = before
        if self.drawn and (layer := self.labels.layer) is not None:
            layer.colormap = label_colours(*_colours(self.drawn.composition, before))
        self.changed.emit()

    def set_with_map(self, with_map: bool) -> None:
        self.with_map, self._asked = with_map, None
        self.jobs.drop("preview")
        if not with_map:
            self.threshold_map.remove()
        self._soon.start()
        self.changed.emit()

    def set_visible(self, visible: bool) -> None:
        """Show or hide the preview. The threshold map takes the place of the labels, as their colours would mix."""
        self._is_visible = visible
        map_, labels = self.threshold_map.layer, self.labels.layer
        for layer, wanted in ((map_, visible), (labels, visible and map_ is None)):
            if layer is not None and layer.visible != wanted:
                layer.visible = wanted

    def close(self) -> None:
        for event in self._events:
            event.disconnect(self._view_changed)
        self.pause()
        self.jobs.close()

    def _view_changed(self, _: object = None) -> None:
        # A deleted preview stays away until the next edit.
        if self._subject and (self.jobs.awaits("preview") or self.labels.layer is not None or not self.drawn):
            self._soon.start()

    def _request(self) -> None:
        if self._subject is None or self._subject[0] not in self._viewer.layers:
            return
        _, placement, scan, composition = self._subject
        if self._viewer.dims.ndisplay == 3:
            shape = scan.volume.shape
            view: viewport.ViewedRegion | None = viewport.box_view(shape, self._focus or [n // 2 for n in shape])
        elif view := viewport.slice_view(self._viewer, placement, scan, composition.halo):
            self._focus = viewport.middle(view.seen)
        self._set_note(_note(view))
        if view is None or (self._asked and self._covers(self._asked.view, view)):
            return
        self._asked = request = PreviewRequest(scan, composition, view, self.with_map)
        self.jobs.submit("preview", partial(request.answer, self._cache, may_draft=True), self._draw, self._failed)
        self.changed.emit()

    def _covers(self, asked: viewport.ViewedRegion, view: viewport.ViewedRegion) -> bool:
        if asked.axis != view.axis or not contains(asked.region, view.seen):
            return False
        # Once the last neighbour of a slab is on screen, fetch the next slab before it is missed.
        axis = view.axis
        if axis is None or self.jobs.awaits("preview"):
            return True
        have, want, seen = asked.region[axis], view.region[axis], view.seen[axis]
        return not (want.start < have.start == seen.start or seen.stop == have.stop < want.stop)

    def _draw(self, answer: PreviewAnswer) -> None:
        if self._subject is None or self._subject[0] not in self._viewer.layers:
            return
        image, placement, _, composition = self._subject
        model, offset = composition.model, answer.request.corner
        common = {"multiscale": False, "cache": False, "metadata": {OUTPUT_TAG: True}}

        def swap(own: ManagedLayer[L], data: PreviewArray, kind: Callable[..., L], **options: object) -> L:
            if (layer := own.layer) is None or layer.ndim != data.ndim:
                own.add(layer := kind(data, **common, **options, **placement.options(offset)), above=image)
                self.set_visible(self._is_visible)
            else:
                # The smaller extent goes first, so that napari's sliders never span more than the scan.
                shrinks = data.size < math.prod(layer.data.shape)
                if not shrinks:
                    placement.put(layer, offset)
                layer.data = data
                if shrinks:
                    placement.put(layer, offset)
            layer.editable = False  # lazy data cannot be painted
            return layer

        colours = _colours(composition, self.before)
        if self.drawn and self.labels.layer is not None and colours != _colours(self.drawn.composition, self.before):
            self.labels.layer.colormap = label_colours(*colours)
        look = {"name": "FAITH preview", "opacity": OPACITY, "colormap": label_colours(*colours)}
        swap(self.labels, answer.labels, Labels, **look)
        if answer.threshold_map is not None:
            spread = answer.spread or abs(model.threshold) / 100 or 1
            limits = (model.threshold - spread, model.threshold + spread)
            options = {"colormap": _map_colours(), "contrast_limits": limits, "projection_mode": "none"}
            layer = swap(self.threshold_map, answer.threshold_map, Image, name="FAITH threshold map", **options)
            if self.drawn is None or self.drawn.model is not model:
                layer.contrast_limits_range = limits
                layer.contrast_limits = limits
        self.drawn = answer.request
        if answer.is_draft:
            self.jobs.submit("preview", partial(answer.request.answer, self._cache), self._draw, self._failed)
        self._notices.clear("preview")
        self.changed.emit()

    def _failed(self, error: Exception) -> None:
        self._asked = None
        self.labels.remove()
        self.threshold_map.remove()
        self._notices.fail("preview", error)
        self.changed.emit()

    def _set_note(self, note: str) -> None:
        if note != self.note:
            self.note = note
            self.changed.emit()


def _note(view: viewport.ViewedRegion | None) -> str:
    if view is None:
        return "No slice of the scan is in view."
    if view.axis is None:
        box = f"only {shape_text(extent(view.region))} voxels around where you last looked"
        return f"3D view previews {box if view.partial else 'all of this small scan'}. Click on it to go to that slice."
    return "The preview covers only the middle of this view. Zoom in or pan." if view.partial else ""


def _colours(composition: Composition, before: bool) -> list[tuple[int, ...] | None]:
    """List the colours of the composition's labels, in their order."""
    own, others = composition.materials[composition.current].colour, composition.colours
    if before:
        return [own, None, own, own, None, *others]
    return [own, picture.ADDED, picture.REMOVED, DROPPED, DROPPED, *others]


def _map_colours() -> Colormap:
    """Make the threshold map's colormap, which is clear where the threshold stays, so that the scan shows there."""
    lowered, raised = (0.87, 0.25, 0.65), (0.35, 0.75, 0.25)
    colours = [(*lowered, 1), (*lowered, 0), (*raised, 0), (*raised, 1)]
    return Colormap(colours, controls=[0, 0.499, 0.501, 1], name="lowered to raised")
