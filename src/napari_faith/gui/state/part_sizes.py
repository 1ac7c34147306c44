"""What the widget keeps of a material's parts, however many there are."""

import numpy as np
from numpy.typing import NDArray

#: So many parts are listed, and kept of each class.
LISTED = 200
#: Class k has the parts of 2ᵏ voxels, up to twice that.
CLASSES = 51


class PartSizes:
    """The count and the largest parts of each size class. A row has a part's number, its voxels and its own data."""

    def __init__(self) -> None:
        self.counts = np.zeros(CLASSES, np.int64)
        self._largest: dict[int, NDArray[np.int64]] = {}

    def add(self, voxels: NDArray[np.int64], data: NDArray[np.int64]) -> None:
        """Add parts, which must come in the order of their numbers."""
        rows = np.column_stack([np.arange(len(voxels)) + self.counts.sum() + 1, voxels, data])
        classes = np.frexp(voxels)[1] - 1
        self.counts += np.bincount(classes, minlength=CLASSES)
        for size_class in np.unique(classes).tolist():
            both = np.concatenate([self._largest.get(size_class, rows[:0]), rows[classes == size_class]])
            self._largest[size_class] = both[np.argsort(-both[:, 1], kind="stable")[:LISTED]]

    def largest(self, size_class: int | None = None) -> list[list[int]]:
        """List the largest parts of one size class, or of all."""
        classes = sorted(self._largest, reverse=True)
        return [row for one in classes if size_class in (None, one) for row in self._largest[one].tolist()][:LISTED]
