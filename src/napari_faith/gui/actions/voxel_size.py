"""The user can give a scan's voxels another size. That is kept in the project, and shown by the scan's layer."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_faith.gui import compat
from napari_faith.gui.background import Deferred
from napari_faith.gui.layers import viewport
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.napari_types import Layer, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.project.project import History, VoxelSize
from napari_faith.volume import Geometry
from napari_faith.volume.units import UNITS

#: These outlast the dock: each layer's own scale and units, the size that it has from us, and who has been asked.
_OWN: WeakKeyDictionary[Layer, tuple[tuple[float, ...], tuple[object, ...]]] = WeakKeyDictionary()
_GIVEN: WeakKeyDictionary[History, VoxelSize | None] = WeakKeyDictionary()
_ASKED: WeakSet[History] = WeakSet()


def in_words(geometry: Geometry) -> str:
    sides = [f"{side:.4g}" for side in geometry.spacing]
    return " × ".join(sides[:1] if len(set(sides)) == 1 else sides) + (
        f" {geometry.unit}" if geometry.unit else ", no unit"
    )


class VoxelSizes(QObject):
    """The keeper of the voxel size. It asks once for a missing unit, as soon as it `may_ask`."""

    #: The user wants to type a size.
    wanted = Signal()

    def __init__(
        self,
        parent: QObject,
        viewer: Viewer,
        chooser: ScanChooser,
        session: Session,
        notices: Notices,
        may_ask: Callable[[], bool],
    ) -> None:
        super().__init__(parent)
        self._viewer, self._chooser, self._session, self._notices = viewer, chooser, session, notices
        self._may_ask = may_ask
        soon = Deferred(self, self._follow)
        for change in (session.changed, notices.changed):
            change.connect(soon.start)

    def choose(self, size: VoxelSize) -> None:
        self._session.amend(replace(self._session.project, voxel_size=size))

    def put_on_the_layers(self, size: VoxelSize | None) -> bool:
        """Give the scan's layer, and all that are scaled like it, a size or else their own. Tell if that is news."""
        image, scan = self._chooser.image, self._session.scan
        if image is None or scan is None or (size is None and image not in _OWN):
            return False
        old, units, n = np.array(image.scale), tuple(image.units), min(image.ndim, 3)
        scale, new_units = _OWN.setdefault(image, (tuple(old), units))
        if size:
            now = scan.volume.geometry
            if size.unit in (None, now.unit) and np.allclose(size.spacing, now.spacing, 1e-9, 0):
                return False
            scale = (*scale[:-n], *np.copysign(size.spacing[-n:], old[-n:]))
            new_units = (*units[:-n], *[UNITS[size.unit][1]] * n) if size.unit in UNITS else new_units
        centre = viewport.centre_of_view(self._viewer, Placement.of(image))
        for layer in self._viewer.layers:
            if tuple(layer.units) == units and np.array_equal(layer.scale, old):
                layer.scale, layer.translate = np.array(scale), np.multiply(layer.translate, np.divide(scale, old))
                compat.set_units(layer, new_units)
        viewport.go_to(self._viewer, Placement.of(image), tuple(centre))  # before another time point is read
        self._chooser.catch_up()
        if placement := self._chooser.placement:
            viewport.fit(self._viewer, placement, [np.full(image.ndim, -0.5), np.subtract(scan.layer_shape, 0.5)])
        return True

    def _follow(self) -> None:
        session, history = self._session, self._session.history
        if (scan := session.scan) is None or session.project.voxel_size or scan.volume.unit or history not in _ASKED:
            self._notices.clear("unit")
        if scan and (size := session.project.voxel_size) != _GIVEN.get(history):
            _GIVEN[history] = size
            self.put_on_the_layers(size)
        elif scan and session.overview:
            compat.name_the_unit(self._viewer, scan.volume.unit if scan.volume.unit in UNITS else None)
            is_missing = scan.source and not scan.volume.unit and not session.project.voxel_size
            if is_missing and history not in _ASKED and self._may_ask():
                _ASKED.add(history)
                self._ask(scan.volume.geometry)

    def _ask(self, geometry: Geometry) -> None:
        units = () if geometry.spacing == (1, 1, 1) else ("mm", "µm")
        what = (
            f"a voxel size of {in_words(geometry).removesuffix(', no unit')}, but no unit" if units else "no voxel size"
        )
        self._notices.post(
            "unit",
            f"The scan's file gives {what}. Scale bars, numbers and meshes need that.",
            *((f"It is {unit}", partial(self.choose, VoxelSize(geometry.spacing, unit))) for unit in units),
            ("Set it…", self.wanted.emit),
            ("Go without", partial(self.choose, VoxelSize(geometry.spacing, None))),
        )
