"""Inspection measures what a scan tells before the first click."""

import numpy as np

from napari_faith.features.space import FeatureSpace, without_padding
from napari_faith.model import network
from napari_faith.model.drawing import Drawing
from napari_faith.training.inspection import levels
from napari_faith.training.inspection.blur import USUAL_BLUR, measure_blur
from napari_faith.training.inspection.padding import Padding
from napari_faith.training.sampling.extractor import FeatureExtractor
from napari_faith.training.sampling.scan_sample import ScanSample
from napari_faith.typing import Triple

#: A material is told from the threshold's own if it lies this many noise levels below it.
_BACKGROUND = -6.0


def inspect_for_paper(sample: ScanSample, threshold: float, dark: bool) -> FeatureExtractor:
    """Measure a scan for the paper's fit, whose cross entropy counts from the scan's air, wherever that lies."""
    noise, floor, peak = levels.measure(sample.spread, threshold, -1 if dark else 1, everywhere=True)
    space = FeatureSpace(threshold, dark, noise=noise, floor=floor)
    return FeatureExtractor(space, _drawing(space, USUAL_BLUR, peak), None)


def inspect(
    sample: ScanSample, spacing: Triple, padding: Padding | None, threshold: float, dark: bool
) -> FeatureExtractor:
    blocks = sample.spread
    counts = padding is not None and padding.is_foreground(threshold, dark)
    if padding and (counts or padding.only_outside):
        blocks = [block._replace(grey=without_padding(block.grey, padding.value)) for block in blocks]
    if padding:
        padding.warn_if_it_stays(threshold, dark)
    noise, floor, peak = levels.measure(blocks, threshold, -1 if dark else 1)
    z, y, x = np.divide(spacing, min(spacing)).round(3).tolist()
    space = FeatureSpace(threshold, dark, aspect=(z, y, x), noise=noise, floor=floor)
    # Where nothing else is background, the padding is the only one that there is.
    is_needless = counts or space.level(floor) < _BACKGROUND
    ignored = padding.value if padding and padding.only_outside and is_needless else None
    return FeatureExtractor(space, _drawing(space, measure_blur(blocks, space) or USUAL_BLUR, peak), ignored)


def _drawing(space: FeatureSpace, blur: float, peak: float) -> Drawing:
    return Drawing(network.NAMES[-1], blur, min(float(space.level(peak)), network.BRIGHTEST))
