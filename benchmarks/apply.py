"""`Model.apply` in memory, beside scikit-image's Sauvola threshold, a random forest and a plain threshold.

Run it as `python -m benchmarks.apply`. The data is the densest part of a real head, repeated. That scan and its seeds
belong to others, and lie in a folder `shared` beside the checkout.
"""

import argparse
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from skimage.filters import threshold_sauvola

import napari_faith as faith
from benchmarks import machine_limit
from benchmarks.measuring import seconds_of, verdict, with_avx2_at_most
from benchmarks.quality_peers import filter_bank, grown_forest
from benchmarks.quality_scans import SCANS
from benchmarks.quality_user import first_clicks
from napari_faith.features.catalogue import OF_WINDOW
from napari_faith.model import ModelCore, core_of

THRESHOLD, DENSE, TILES = 226, np.s_[10:74, 64:192, 64:192], (4, 4, 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    beside = Path(__file__).resolve().parents[2] / "shared" / "scans"
    parser.add_argument("--scans", type=Path, default=beside, help="the folder of head.tif and head-seeds.csv")
    folder, cpu = parser.parse_args().scans, with_avx2_at_most()
    if not (folder / "head.tif").exists():
        parser.error(f"There is no head.tif in {folder}. Name its folder with --scans.")
    head, seeds = faith.open_volume(folder / "head.tif"), faith.read_seeds(folder / "head-seeds.csv")
    large = np.tile(np.asarray(head.data[DENSE]), TILES)

    def trained(**options: object) -> ModelCore:
        return core_of(faith.train(head, *seeds, threshold=THRESHOLD, **options))

    def with_every_feature(size: int) -> ModelCore:
        weights, unlimited = dict.fromkeys(OF_WINDOW, 0.01), (-math.inf, math.inf)
        return replace(trained(size=size), weights=weights, limits=unlimited, drawing=None, corrections=None)

    default = trained()
    models = {
        "default": default,
        "default, not screened": replace(default, drawing=replace(default.drawing, screen=(-1e9,) * 4)),
        "paper": trained(method="paper"),
        "every feature, K = 5": with_every_feature(5),
        "every feature, K = 11": with_every_feature(11),
    }
    foam = SCANS["foam"](np.random.default_rng(0))
    trees = grown_forest(foam, filter_bank(foam.grey), first_clicks(foam, 30), np.empty((0, 3), int))
    jobs = {
        "plain threshold": (large, lambda grey: grey >= THRESHOLD),
        **{name: (large, model.apply) for name, model in models.items()},
        "Sauvola": (large, lambda grey: grey >= threshold_sauvola(grey, 5)),
        "random forest": (foam.grey, lambda grey: trees.predict(filter_bank(grey).reshape(grey.size, -1))),
    }
    seconds = seconds_of({name: partial(job, grey) for name, (grey, job) in jobs.items()}, 5)
    rate = {name: grey.size / seconds[name] / 1e6 for name, (grey, _) in jobs.items()}
    print(f"{' × '.join(map(str, large.shape))} voxels of {large.dtype}, K = {default.size}, {cpu}")
    for name, value in rate.items():
        print(f"  {name:<28}{value:9,.1f} Mvoxel/s {value / rate['Sauvola']:9,.1f} × Sauvola")
    verdict("default model over Sauvola", rate["default"] / rate["Sauvola"], " ×", least=20)
    verdict("K = 11 over K = 5, time", rate["every feature, K = 5"] / rate["every feature, K = 11"], " ×", most=2.5)

    peak = machine_limit.operations_per_second()
    print(f"The machine's limit is {peak / 1e9:.1f} billion vector operations a second")
    for name in ("default", "every feature, K = 5"):
        each = machine_limit.operations_per_voxel(models[name], large)
        limit = peak / each / 1e6
        print(
            f"  {name:<28}{each:9.1f} a voxel, so {limit:,.0f} Mvoxel/s, of which {rate[name] / limit:.0%} is reached"
        )


if __name__ == "__main__":
    main()
