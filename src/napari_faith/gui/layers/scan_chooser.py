"""The chooser keeps track of which image layer is the scan, as layers come, go, move and change."""

from collections import Counter
from uuid import UUID

from napari.layers import Image
from qtpy.QtCore import QObject, Signal

from napari_faith.errors import FaithError
from napari_faith.gui.background import Deferred
from napari_faith.gui.layers.layer_scan import current_lead, scan_of
from napari_faith.gui.layers.managed_layer import OUTPUT_TAG
from napari_faith.gui.layers.placement import ATTRIBUTES, Placement
from napari_faith.gui.layers.seed_style import SCAN_TAG
from napari_faith.gui.napari_types import ImageLayer, LayerEvent, ListEvent, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.state.scan import Scan

#: How often each layer's voxels have been replaced. It outlasts the dock, as the masks made from them do.
_EDITS: Counter[UUID] = Counter()


class ScanChooser(QObject):
    """The choice of an `image` layer. `scan` is what that holds now, or None if it cannot be thresholded."""

    changed = Signal()
    #: Any layer has been shown or hidden, or has another contrast.
    shown_or_hidden = Signal()

    def __init__(self, parent: QObject, viewer: Viewer, notices: Notices) -> None:
        super().__init__(parent)
        self.image: ImageLayer | None = None
        self.placement: Placement | None = None
        self.scan: Scan | None = None
        #: While there are seeds, only a newly opened file takes over from the chosen layer.
        self.in_use = False
        self._viewer, self._notices = viewer, notices
        self._known: set[UUID] = set()
        self._moved = self._rewritten = False
        # napari's events come amid its own loops over the layers, when we must not add or remove any.
        self._soon = Deferred(self, self.catch_up)
        layers = viewer.layers.events
        self._slots = [
            (layers.inserted, self._on_inserted),
            (layers.removed, self._on_removed),
            (layers.reordered, self._later),
            (viewer.dims.events.point, self._on_slider),
        ]
        for event, slot in self._slots:
            event.connect(slot)
        # The list should pass on its layers' events, but omits a layer's if a passing copy of the list, which
        # napari makes as it inserts one, was not collected in time.
        for layer in viewer.layers:
            layer.events.connect(self._on_any_layer_event)
        self._soon.start()

    @property
    def busy(self) -> bool:
        return bool(self._soon.isActive())

    @property
    def image_id(self) -> UUID | None:
        """The id of the chosen layer, if it holds a scan."""
        return self.image.unique_id if self.image is not None and self.scan else None

    @property
    def revision(self) -> int:
        """The number of times that the chosen layer's voxels have been replaced."""
        return 0 if self.image is None else _EDITS[self.image.unique_id]

    @property
    def candidates(self) -> list[ImageLayer]:
        layers = reversed(self._viewer.layers)
        return [layer for layer in layers if isinstance(layer, Image) and OUTPUT_TAG not in layer.metadata]

    def choose(self, image: ImageLayer | None) -> None:
        if image is not self.image:
            self.image = image
            self._read()
        self.changed.emit()

    def close(self) -> None:
        for event, slot in self._slots:
            event.disconnect(slot)
        for layer in self._viewer.layers:
            layer.events.disconnect(self._on_any_layer_event)

    def _on_inserted(self, event: ListEvent) -> None:
        event.value.events.connect(self._on_any_layer_event)
        self._soon.start()

    def _on_removed(self, event: ListEvent) -> None:
        event.value.events.disconnect(self._on_any_layer_event)
        self._soon.start()

    def _later(self, _: object = None) -> None:
        self._soon.start()

    def _on_slider(self, _: object) -> None:
        if self.scan and self.scan.lead:
            self._soon.start()

    def _on_any_layer_event(self, event: LayerEvent) -> None:
        layer = event.sources[0]
        if event.type == "data" and isinstance(layer, Image) and OUTPUT_TAG not in layer.metadata:
            _EDITS[layer.unique_id] += 1
            self._rewritten |= layer is self.image
        elif event.type in ATTRIBUTES and layer is self.image:
            self._moved = True
        elif event.type != "name":
            if event.type in ("visible", "contrast_limits"):
                self.shown_or_hidden.emit()
            return
        self._soon.start()

    def catch_up(self) -> None:
        """Look at the layers now. That is safe only outside napari's own events."""
        candidates = self.candidates
        new = [layer for layer in candidates if layer.unique_id not in self._known and not layer.rgb]
        first_look, self._known = not self._known, {layer.unique_id for layer in candidates}
        opened = [layer for layer in new if not self.in_use or layer.source.path or layer.source.sample]
        if opened and not first_look:
            self.choose(opened[0])
        elif self.image not in candidates:
            self.choose(self._likeliest(candidates))
        else:
            self._follow()
            self.changed.emit()

    def _likeliest(self, candidates: list[ImageLayer]) -> ImageLayer | None:
        seeded = {layer.metadata.get(SCAN_TAG) for layer in self._viewer.layers}
        active = self._viewer.layers.selection.active
        return max(
            candidates, key=lambda layer: (not layer.rgb, str(layer.unique_id) in seeded, layer is active), default=None
        )

    def _follow(self) -> None:
        is_stale = self._rewritten
        if not is_stale and self.scan and self.image is not None and self.placement:
            is_stale = self._moved or current_lead(self._viewer, self.image, self.placement) != self.scan.lead
        if is_stale:
            self._read()

    def _read(self) -> None:
        self._moved = self._rewritten = False
        self.placement = self.scan = None
        self._notices.clear("scan")
        if self.image is None:
            return
        placement = Placement.of(self.image)
        lead = current_lead(self._viewer, self.image, placement)
        try:
            self.scan = scan_of(self.image, placement, lead, edited=self.image.unique_id in _EDITS)
            self.placement = placement
        except FaithError as error:
            self._notices.fail("scan", error)
