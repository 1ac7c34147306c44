"""Each vertex is placed between its two voxels, where the model's decision on the grey values changes."""

import threading
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.project.migrations import apply_legacy_calibration
from napari_faith.run.provenance import Provenance
from napari_faith.surface.smoothing import CLEARANCE, GRAIN
from napari_faith.typing import Doubles, Mask, Points, Region, Shape, Sliceable, Voxels
from napari_faith.volume import Volume
from napari_faith.volume.arrays import decoded_unit, read
from napari_faith.volume.regions import are_inside, clip, corner, grow, shifted, whole, widest, within

if TYPE_CHECKING:
    from napari_faith.model import ModelCore
    from napari_faith.model.rule import Margins

#: A vertex looks at the far side of its inner voxel, and a crest there at the voxels around it.
REACH = 2
#: The share of the vertices that an unknown scan must place. Dropping parts and filling holes leave all to it.
_FITS, _FITS_RESHAPED = 0.5, 0.02


@dataclass(frozen=True)
class GreyValues:
    """The scan behind a mask of `shape`, which starts at `corner` in it."""

    scan: Sliceable
    corner: Shape
    shape: Shape
    #: Those that made the mask, and those that cover it in a label map.
    own: tuple["ModelCore", ...]
    covering: tuple["ModelCore", ...]
    least_placed: float
    advice: str

    @classmethod
    def behind(cls, mask: Volume, label: int | None, provenance: Provenance, scan: Volume) -> "GreyValues":
        provenance.check_shapes(mask, scan)
        least = 0 if provenance.vouches_for(scan) else _FITS_RESHAPED if provenance.is_reshaped else _FITS
        project, scan = apply_legacy_calibration(provenance.project, scan)
        models = [one.trained.for_scan(scan.array) for one in project.materials]
        numbers = provenance.materials_of(label)
        own, later = tuple(models[n] for n in numbers), tuple(models[max(numbers) + 1 :] if numbers else ())
        return cls(
            scan.array, corner(provenance.region), mask.shape, own, later, least if own else 0, provenance.advice
        )

    @property
    def halo(self) -> Shape:
        return widest((0, 0, 0), *(model.halo for model in self.own + self.covering))

    def band(self, side: int, margin: int, budget: int) -> tuple[int, int]:
        """Return how many rows of blocks to read at once, and their bytes. Each band decodes compressed slices anew."""
        depth, height, width = (side + 2 * (margin + REACH + h) for h in self.halo)
        row = min(depth, self.scan.shape[0]) * (self.shape[2] + width - side) * int(self.scan.dtype.itemsize)
        count = 1 if decoded_unit(self.scan) is None else max((budget // row - height) // side + 1, 1)
        return count, row * min(height + (count - 1) * side, self.scan.shape[1])

    def check_fit(self, placed: int, unplaced: int) -> None:
        if placed < self.least_placed * (placed + unplaced):
            raise FaithError(
                f"The scan does not fit the mask: its grey values explain only {placed / (placed + unplaced):.0%} of "
                f"the surface. {self.advice}"
            )


class ScanBand:
    """The grey values that bear on a `region` of the mask. They are read once a block has a surface."""

    def __init__(self, grey: GreyValues, region: Region) -> None:
        self._grey, self._lock = grey, threading.Lock()
        self._held = grow(shifted(region, grey.corner), np.add(grey.halo, REACH).tolist(), grey.scan.shape)
        self._voxels: Voxels | None = None

    def place(self, homes: Points, voxels: Mask, region: Region) -> tuple[Doubles, Doubles]:
        """Place the vertices with these `homes`, and return them with their shares: NaN where midway, inf on a cap.

        The mask's `voxels` at `region` hold those of each vertex, and `REACH` more.
        """
        below, above = homes // 2, -(-homes // 2)
        is_below = voxels[*(below - corner(region)).T][:, None] > 0
        inner, step = np.where(is_below, below, above), np.where(is_below, above - below, below - above)
        margins, start = self._margins(region)

        def shares_of(inner: Points, outer: Points) -> Doubles:
            shares, real = np.full(len(inner), np.inf), are_inside(outer, whole(self._grey.shape))
            shares[real] = _crossings(*margins, inner[real] - start, outer[real] - start)
            return shares

        shares = shares_of(inner, inner + step)
        lengths = np.where(np.isfinite(shares), shares, 0.5)
        # A wall that is thinner than the blur barely reaches its threshold. It keeps the one voxel that the mask gives
        # it, centred where a lower threshold would put it.
        thin = np.isfinite(shares) & (voxels[*(inner - step - corner(region)).T] == 0)
        near, far = shares[thin] + 1e-60, shares_of(inner[thin], (inner - step)[thin]) + 1e-60
        lengths[thin] = np.maximum(near, np.where(np.isfinite(far), near / (near + far), 0.5))
        lengths = np.rint(lengths.clip(CLEARANCE, 1 - CLEARANCE) * GRAIN) / GRAIN
        return inner + lengths[:, None] * step, shares

    def _margins(self, region: Region) -> tuple[tuple[list["Margins"], list["Margins"]], Points]:
        """Return the margins of the own and of the covering models, and where they start in the mask."""
        grey = self._grey
        wanted = clip(shifted(region, grey.corner), grey.scan.shape)
        with self._lock:
            if self._voxels is None:
                self._voxels = read(grey.scan, self._held)
        own, covering = (
            [model.margins_of(self._voxels, within(wanted, self._held), origin=corner(self._held)) for model in models]
            for models in (grey.own, grey.covering)
        )
        return (own, covering), np.subtract(corner(wanted), grey.corner)


def _crossings(own: list["Margins"], covering: list["Margins"], inner: Points, outer: Points) -> Doubles:
    """Return where on each edge the last of the own materials ends, unless a covering one begins before that."""
    shares = np.full(len(inner), np.nan)
    for margins in own:
        shares = np.fmax(shares, margins.crossings(inner, outer))
    for margins in covering:
        shares = np.fmin(shares, 1 - margins.crossings(outer, inner))
    return shares
