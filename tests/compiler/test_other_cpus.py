"""The kernels in a fresh process, as other processors and systems would compile them."""

import os
import subprocess
import sys

import numpy as np
import tifffile

import napari_faith as faith

SCRIPT = """
import sys
import numpy as np, tifffile
import napari_faith as faith
from napari_faith.compiler import machine

assert (machine.CPU, machine.FEATURES) == ("generic", "")
scan, model = tifffile.imread(sys.argv[1]), faith.load_model(sys.argv[2])
trained = faith.train(scan, model.include, model.exclude, threshold=model.threshold)
np.savez(sys.argv[3], stored=model.apply(scan), trained=trained.apply(scan), thresholds=model.threshold_map(scan[:8]))
"""


def test_a_generic_cpu_gives_the_same_masks_up_to_rounding(demo_folder, tmp_path):
    files = demo_folder / "scan.tif", demo_folder / "model.json", tmp_path / "generic.npz"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_CPU")}
    subprocess.run([sys.executable, "-c", SCRIPT, *files], env=environment | {"NUMBA_CPU_NAME": "generic"}, check=True)
    scan, model, generic = tifffile.imread(files[0]), faith.load_model(files[1]), np.load(files[2])
    mask = model.apply(scan)
    added = (mask > (scan >= model.threshold)).sum()
    assert added > 5000
    assert (generic["stored"] != mask).sum() <= added / 1000
    assert (generic["trained"] != mask).sum() <= added / 100  # a fit ends within a tolerance
    assert (np.abs(generic["thresholds"] - model.threshold_map(scan[:8])) > 2).mean() < 1e-4


SHORT_LONG_DOUBLE = """
import sys
import numpy as np, scipy.ndimage, scipy.signal, tifffile

np.longdouble = np.float64
import napari_faith as faith

scan, model = tifffile.imread(sys.argv[1]), faith.load_model(sys.argv[2])
trained = faith.train(scan.astype(np.longdouble), model.include, model.exclude, threshold=model.threshold)
np.save(sys.argv[3], trained.apply(scan))
"""


def test_a_short_long_double_gives_the_same_mask(demo_folder, tmp_path):
    """On Windows and Apple silicon a long double is a float64. qemu's Arm is Linux, where it is wider."""
    files = demo_folder / "scan.tif", demo_folder / "model.json", tmp_path / "mask.npy"
    subprocess.run([sys.executable, "-c", SHORT_LONG_DOUBLE, *files], check=True)
    scan, model = tifffile.imread(files[0]), faith.load_model(files[1])
    trained = faith.train(scan.astype(np.float64), model.include, model.exclude, threshold=model.threshold)
    np.testing.assert_array_equal(np.load(files[2]), trained.apply(scan))
