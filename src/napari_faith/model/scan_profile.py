"""A profile is what a model remembers of its scan, so that another scan can be compared with it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from napari_faith.errors import FaithError
from napari_faith.inputs.text import spacing_text
from napari_faith.typing import Triple

MOST_PEAKS = 8
#: Two peaks are one material within this share of the span of all grey values, and this of its height above the first.
_OF_SPAN, _OF_HEIGHT = 0.015, 0.02
#: A match pairs every peak of this share or more, and keeps the proportions of two materials within this factor.
_MAJOR, _PROPORTION_FACTOR = 0.05, 100.0
#: By no more than these factors may a match stretch the brightest values, and the width of the darkest peak.
_TOP_FACTOR, _WIDTH_FACTOR = 1.2, 2.5
#: Voxels that differ by more than this factor are of another size.
_SIZE_FACTOR = 1.2


class Peak(NamedTuple):
    """A material's grey value, its full width at half height, and its share of the even ground."""

    grey: float
    width: float
    share: float


class GreyMapping(NamedTuple):
    """A linear map from the grey values of a model's scan to those of another."""

    gain: float = 1.0
    offset: float = 0.0

    def __call__(self, grey: float) -> float:
        return self.gain * grey + self.offset

    def __str__(self) -> str:
        offset = round(self.offset, 9)  # a scan that is matched to itself leaves a rounding error
        return f"× {self.gain:.4g} {'−' if offset < 0 else '+'} {abs(offset):.5g}"


@dataclass(frozen=True)
class ScanProfile:
    """A profile holds a scan's ascending `peaks`, and the `top` that only the specimen's brightest hundredth exceeds.

    `spacing` is in millimetres if it `has_unit`, and None if the scan gave none.
    """

    peaks: tuple[Peak, ...]
    top: float
    spacing: Triple | None
    has_unit: bool

    def mapped(self, mapping: GreyMapping) -> "ScanProfile":
        peaks = tuple(Peak(mapping(peak.grey), mapping.gain * peak.width, peak.share) for peak in self.peaks)
        return replace(self, peaks=peaks, top=mapping(self.top))

    def size_warning(self, other: "ScanProfile") -> str | None:
        if not (self.spacing and other.spacing and self.has_unit == other.has_unit):
            return None
        if np.abs(np.log(np.divide(other.spacing, self.spacing))).max() <= math.log(_SIZE_FACTOR):
            return None
        now, then = (spacing_text(one.spacing or (), "mm" * one.has_unit, 3) for one in (other, self))
        return (
            f"This scan's voxels are {now}, and the model was trained on {then}. Its window is counted in voxels, "
            "so it may miss thin structures. Train a model at this voxel size."
        )

    def has_levels_of(self, other: "ScanProfile") -> bool:
        """Tell whether two scans have the same grey levels, though a specimen may lack a material, or have one more."""
        if not (self.peaks and other.peaks):
            return True
        pairs = self._pairs(other)
        if len(self.peaks) == 1 and not self._tops_agree(other, math.sqrt(_TOP_FACTOR)):
            return False
        return len(pairs) >= min(len(self.peaks), len(other.peaks), 2) and _share(other, [b for _, b in pairs]) >= 0.5

    def match(self, other: "ScanProfile") -> GreyMapping:
        """Return the mapping from this scan's grey values to the other's, by the peaks that they share."""
        if min(len(self.peaks), len(other.peaks)) < 2:
            whose = "the model's scan" if len(self.peaks) < 2 else "this scan"
            raise FaithError(f"The grey values cannot be matched: {whose} shows fewer than two materials in bulk.")
        if not (found := sorted(self._matches(other), reverse=True)):
            raise FaithError(
                "The grey values cannot be matched: this scan's materials are not those of the model's scan."
            )
        (count, explained, best), span = found[0], self.top - self.peaks[0].grey
        for rival_count, rival_explained, rival in found[1:]:
            apart = max(abs(rival(grey) - best(grey)) for grey in (self.peaks[0].grey, self.top)) / best.gain
            if rival_count == count and rival_explained > explained - 0.05 and apart > 3 * _OF_SPAN * span:
                raise FaithError(
                    f"The grey values cannot be matched: both {best} and {rival} fit the materials' peaks."
                )
        return best

    def _matches(self, other: "ScanProfile") -> Iterator[tuple[int, float, GreyMapping]]:
        """Yield each mapping that can be trusted, with how many peaks it pairs and what share they are."""
        for (a, b), (c, d) in product(combinations(self.peaks, 2), combinations(other.peaks, 2)):
            gain = (d.grey - c.grey) / (b.grey - a.grey)
            guess = self.mapped(GreyMapping(gain, c.grey - gain * a.grey))
            if len(pairs := guess._pairs(other)) < 2:
                continue
            own, theirs = [self.peaks[guess.peaks.index(peak)] for peak, _ in pairs], [peak for _, peak in pairs]
            certainty = [
                math.sqrt(min(x.share, y.share)) / (gain * x.width + y.width) for x, y in zip(own, theirs, strict=True)
            ]
            line = np.polyfit([peak.grey for peak in own], [peak.grey for peak in theirs], 1, w=np.sqrt(certainty))
            mapping, explained = GreyMapping(*line.tolist()), min(_share(self, own), _share(other, theirs))
            unpaired = [peak for peak in (*self.peaks, *other.peaks) if peak not in own + theirs]
            growths = [y.share / x.share for x, y in zip(own, theirs, strict=True)]
            if (
                mapping.gain > 0
                and all(peak.share < _MAJOR for peak in unpaired)
                and max(growths) <= _PROPORTION_FACTOR * min(growths)
                and 1 / _WIDTH_FACTOR <= gain * own[0].width / theirs[0].width <= _WIDTH_FACTOR
                and self.mapped(mapping)._tops_agree(other)
            ):
                yield len(pairs), explained, mapping

    def _pairs(self, other: "ScanProfile") -> list[tuple[Peak, Peak]]:
        """Pair the peaks of two profiles that are nearest to each other, and near."""

        def nearest(to: Peak, among: "ScanProfile") -> Peak:
            return min(among.peaks, key=lambda peak: abs(peak.grey - to.grey))

        first = self.peaks[0].grey
        return [
            (a, b)
            for a in self.peaks
            if nearest(b := nearest(a, other), self) == a
            and abs(a.grey - b.grey)
            <= _OF_SPAN * (self.top - first) + _OF_HEIGHT * (a.grey - first) + min(a.width, b.width) / 4
        ]

    def _tops_agree(self, other: "ScanProfile", factor: float = _TOP_FACTOR) -> bool:
        own, theirs = (one.top - self.peaks[0].grey for one in (self, other))
        return own / factor <= theirs <= own * factor


def _share(profile: ScanProfile, some: list[Peak]) -> float:
    """Return the share that some peaks have of all, by the roots of their sizes, lest air be all that counts."""
    return sum(math.sqrt(peak.share) for peak in some) / sum(math.sqrt(peak.share) for peak in profile.peaks)
