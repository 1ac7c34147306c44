"""Make the figures in docs/images that show no window: `python -m tools.figures`. It downloads the head."""

import warnings
from dataclasses import replace
from itertools import pairwise
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import tifffile
from scipy import ndimage

import napari_faith as faith
from benchmarks.quality_scans import palate
from benchmarks.quality_user import looks
from benchmarks.sheets import coloured, save_sheet
from napari_faith.demo.concrete import THRESHOLD, core
from napari_faith.demo.real_scans import fetch
from napari_faith.model import core_of
from napari_faith.model.drawing import Drawing
from napari_faith.model.sealing import Marks
from napari_faith.picture import ADDED, KEPT, REMOVED
from tools.screenshots import IMAGES, WALLS

_SEED = (255, 0, 80)


def before_and_after():
    head, view = fetch("head"), np.s_[58:8:-1, 178, 82:182]
    grey, clicked = np.asarray(head.array), np.zeros(head.shape, bool)
    clicked[*np.transpose(WALLS)] = True
    plain, mask = grey >= 226, faith.train(head, WALLS, threshold=226).apply(grey) > 0

    def panel(*masks):
        return coloured(grey[view], *((one[view], colour) for one, colour in masks), span=(-1000, 1200))

    lower = round(np.median(grey[clicked]), -1)
    panels = [
        ("A threshold of 226 HU leaves holes", panel((plain, KEPT))),
        (
            f"{lower:.0f} HU thickens all, and still leaves some",
            panel(((grey >= lower) & ~plain, ADDED), (plain, KEPT)),
        ),
        ("226 HU and six clicks", panel((mask & ~plain, ADDED), (plain & mask, KEPT), (clicked, _SEED))),
    ]
    save_sheet(IMAGES / "before-after.png", [panels], zoom=(6, 4))


def steps():
    """On the slice in which the least of the steps does most."""
    scan = palate(np.random.default_rng(0))

    def trained(include, exclude):
        return faith.train(scan.volume, include, exclude, threshold=scan.threshold)

    _, include, exclude = next(looks(lambda *seeds: trained(*seeds).apply(scan.grey), scan, 0))
    model = core_of(trained(include, exclude))
    undrawn = replace(model, drawing=Drawing())
    with patch.multiple(Marks, drop_specks=lambda _: None, plug_pinholes=lambda _: None):
        drawn = model.apply(scan.grey)
    stages = {"Global threshold": scan.global_mask, "Find": undrawn.without_corrections.apply(scan.grey) > 0}
    stages |= {"Mend": undrawn.apply(scan.grey) > 0, "Draw": drawn > 0, "Seal": model.apply(scan.grey) > 0}
    masks = list(stages.values())
    changes = [ndimage.uniform_filter(1.0 * (a != b), (24, 1, 48)) for a, b in pairwise(masks)]
    inner = np.prod(np.add(changes, 1e-3), axis=0)[12:-12, :, 24:-24]
    z, y, x = np.unravel_index(inner.argmax(), inner.shape)
    view = np.s_[z : z + 24, y, x : x + 48]
    panels = [
        (
            title,
            coloured(
                scan.grey[view],
                ((now & old)[view], KEPT),
                ((now & ~old)[view], ADDED),
                ((old & ~now)[view], REMOVED),
                span=(-300, 1400),
            ),
        )
        for (title, now), old in zip(stages.items(), [masks[0], *masks], strict=False)
    ]
    panels.insert(0, ("The scan", coloured(scan.grey[view], span=(-300, 1400))))
    save_sheet(IMAGES / "steps.png", [panels[:3], panels[3:]], zoom=7)


def study():
    """The pores of docs/study.md, with the first core's grey values and with each core's own."""
    cores = [core(number) for number in (1, 2, 3)]
    model, rows = faith.train(cores[0].volume, cores[0].include, threshold=THRESHOLD, dark=True), []
    for title, match_grey in (("As trained", False), ("--match-grey", True)):
        rows.append([])
        for number, one in enumerate(cores, 1):
            with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=faith.FaithWarning):
                made = faith.segment(one.volume, model, f"{folder}/pores.tif", drop_border=True, match_grey=match_grey)
                pores = tifffile.imread(made.output)[32] > 0
            rows[-1].append(
                (f"core-{number}: {title}", coloured(one.volume.array[32], (pores, KEPT), span=(0, 38_000)))
            )
    save_sheet(IMAGES / "study.png", rows, zoom=2)


if __name__ == "__main__":
    before_and_after()
    steps()
    study()
