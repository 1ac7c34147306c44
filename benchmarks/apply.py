"""`Model.apply` in memory, beside scikit-image's Sauvola threshold, a random forest and a plain threshold.

Run it as `python -m benchmarks.apply`. The data is dense, and the models' lower limits are lifted, so that
features are computed for every voxel outside the global mask.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from skimage.filters import threshold_sauvola

import napari_faith as faith
from benchmarks.measuring import fastest, verdict
from benchmarks.quality_peers import filter_bank, grown_forest
from benchmarks.quality_scans import SCANS
from benchmarks.quality_user import first_clicks
from napari_faith.features.catalogue import BUILT_IN
from napari_faith.model import ModelCore, core_of
from napari_faith.system.resources import available_cpus

TILES = (2, 4, 6)


def main() -> None:
    scan = SCANS["foam"](np.random.default_rng(0))
    include = first_clicks(scan, 30)
    large = np.tile(scan.grey, TILES)

    def trained(**options: object) -> ModelCore:
        model = core_of(faith.train(scan.grey, include, threshold=scan.threshold, **options))
        return replace(model, limits=(-math.inf, model.limits[1]))

    def with_every_feature(size: int) -> ModelCore:
        weights, unlimited = dict.fromkeys(BUILT_IN, 0.01), (-math.inf, math.inf)
        return replace(trained(size=size), weights=weights, limits=unlimited, drawing=None, mends=None)

    default = trained()
    models = {
        f"default (K = {default.size})": default,
        "paper": trained(method="paper"),
        "every feature, K = 5": with_every_feature(5),
        "every feature, K = 11": with_every_feature(11),
    }
    trees = grown_forest(scan, filter_bank(scan.grey), include, np.empty((0, 3), int))
    jobs = {
        "plain threshold": (large, lambda grey: grey >= scan.threshold),
        **{name: (large, model.apply) for name, model in models.items()},
        "Sauvola": (large, lambda grey: grey >= threshold_sauvola(grey, 5)),
        "random forest": (scan.grey, lambda grey: trees.predict(filter_bank(grey).reshape(grey.size, -1))),
    }
    seconds = fastest({name: partial(job, grey) for name, (grey, job) in jobs.items()}, 3)
    rate = {name: grey.size / seconds[name] / 1e6 for name, (grey, _) in jobs.items()}
    print(f"{' × '.join(map(str, large.shape))} voxels of uint16, {available_cpus()} cores")
    for name, value in rate.items():
        print(f"  {name:<24}{value:9,.1f} Mvoxel/s {value / rate['Sauvola']:9,.1f} × Sauvola")
    verdict("default model over Sauvola", rate[next(iter(models))] / rate["Sauvola"], " ×", least=25)
    verdict("paper's features over Sauvola", rate["paper"] / rate["Sauvola"], " ×", least=50)
    verdict(
        "K = 11 over K = 5, time",
        rate["every feature, K = 5"] / rate["every feature, K = 11"],
        " ×",
        most=2.5,
    )


if __name__ == "__main__":
    main()
