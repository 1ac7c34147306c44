import pickle
import struct
from contextlib import nullcontext

import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_faith import FaithError, FaithWarning, open_volume
from tests.io.files import check, cut, voxels

GREY = {"photometric": "minisblack"}
LAYOUTS = {
    "plain": GREY,
    "no metadata": {**GREY, "metadata": None},
    "big-endian": {**GREY, "byteorder": ">"},
    "BigTIFF": {**GREY, "bigtiff": True},
    "LZW": {**GREY, "compression": "lzw", "predictor": True, "rowsperstrip": 7},
    "deflate, no metadata": {**GREY, "compression": "zlib", "metadata": None},
    "PackBits": {**GREY, "compression": "packbits"},
    "tiles": {**GREY, "tile": (16, 16), "compression": "zstd"},
    "3-D tiles": {**GREY, "tile": (2, 16, 16), "volumetric": True, "compression": "zlib"},
    "ImageJ": {"imagej": True, "metadata": {"axes": "ZYX"}},
    "ImageJ, one page entry": {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
    "ImageJ, as channels": {"imagej": True},
    "ImageJ, as frames": {"imagej": True, "metadata": {"axes": "TYX"}},
    "OME": {"ome": True, "metadata": {"axes": "ZYX"}},
    "OME, compressed": {"ome": True, "compression": "zlib", "metadata": {"axes": "ZYX"}},
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Schädel 頭.TIF"


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(path, layout, dtype):
    scan = voxels((5, 20, 37), dtype)
    tifffile.imwrite(path, scan, **LAYOUTS[layout])
    volume = check(path, scan, (1, 1, 1))
    assert volume.dtype == dtype
    np.testing.assert_array_equal(volume.array[1::2, 15:18, 30:3:-4], scan[1::2, 15:18, 30:3:-4])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_truncated_stack_is_refused_by_name(path, layout):
    tifffile.imwrite(path, voxels((5, 20, 37)), **LAYOUTS[layout])
    cut(path, path.stat().st_size // 2)
    with pytest.raises(FaithError, match=path.name):
        open_volume(path)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("depth", [3, 4])
@pytest.mark.parametrize("options", [{}, GREY, {"imagej": True}, {"compression": "zlib"}, {"ome": True}])
def test_three_or_four_slices_are_not_colours(path, options, depth):
    tifffile.imwrite(path, scan := voxels((depth, 6, 7)), **options)
    check(path, scan)


def test_slices_appended_one_by_one(path):
    for image in (scan := voxels()):
        tifffile.imwrite(path, image, append=True)
    check(path, scan)


def test_a_stack_saved_by_pillow(path):
    first, *rest = map(Image.fromarray, scan := voxels())
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")
    check(path, scan)


@pytest.mark.parametrize("metadata", [{}, None])
def test_a_page_of_another_size_is_named(path, metadata):
    for z in range(12):
        tifffile.imwrite(path, voxels((6, 8 if z == 4 else 7)), append=True, metadata=metadata)
    with pytest.raises(FaithError, match=r"Page 5 of .* has 6 × 8"):
        open_volume(path)


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("samples", [3, 4])
def test_grey_saved_as_rgb(path, samples, compression):
    scan = voxels(dtype="uint8")
    colours = np.stack([scan, scan, scan, np.full_like(scan, 255)][:samples], -1)
    tifffile.imwrite(path, colours, photometric="rgb", compression=compression)
    check(path, scan)


def test_real_colours_need_a_choice(path):
    tifffile.imwrite(path, colours := voxels((5, 6, 7, 3), "uint8"), photometric="rgb")
    with pytest.raises(FaithError, match=r"(?s)3 channels.*1: green"):
        open_volume(path)
    check(path, colours[..., 1], channel="green")


def test_a_grey_palette_holds_the_values_and_a_coloured_one_does_not(path):
    indices, greys = voxels(dtype="uint8"), np.random.default_rng(0).permutation(256).astype(np.uint16)
    tifffile.imwrite(path, indices, photometric="palette", colormap=np.stack([greys * 257] * 3))
    check(path, greys[indices])
    tifffile.imwrite(path, indices, photometric="palette", colormap=voxels((3, 256)))
    check(path, indices)


@pytest.mark.parametrize(
    ("options", "spacing", "unit"),
    [
        (
            {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 3, "unit": "\\u00B5m"}},
            (3, 0.25, 0.5),
            "µm",
        ),
        (
            {"imagej": True, "metadata": {"axes": "ZYX", "spacing": "1,5", "unit": "mm"}},
            (1.5, 0.25, 0.5),
            "mm",
        ),
        (
            {"imagej": True, "metadata": {"axes": "ZYX", "unit": "micron", "zunit": "mm"}},
            (1e3, 0.25, 0.5),
            "µm",
        ),
        ({"imagej": True, "metadata": {"axes": "ZYX", "unit": "pixel"}}, (1, 1, 1), None),
        ({**GREY, "resolutionunit": "centimeter"}, (5, 2.5, 5), "mm"),
        ({**GREY, "resolution": (72, 72), "resolutionunit": "inch"}, (1, 1, 1), None),
        (
            {
                "ome": True,
                "metadata": {"axes": "ZYX", "PhysicalSizeX": 2, "PhysicalSizeY": 3, "PhysicalSizeZ": 4},
            },
            (4, 3, 2),
            "µm",
        ),
    ],
)
def test_voxel_size(path, options, spacing, unit):
    tifffile.imwrite(path, scan := voxels(), **{"resolution": (2, 4), **options})
    is_a_guess = unit and not {"spacing", "PhysicalSizeZ"} & set(options.get("metadata") or ())
    with (
        pytest.warns(FaithWarning, match="not the distance between slices.*--spacing") if is_a_guess else nullcontext()
    ):
        check(path, scan, spacing, unit)
    check(path, scan, (3, 2, 1), unit, spacing=(3, 2, 1))


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_picking_from_a_hyperstack(path, kind):
    tifffile.imwrite(path, scan := voxels((3, 5, 2, 6, 7)), metadata={"axes": "TZCYX"}, **{kind: True})
    with pytest.raises(FaithError, match="3 time points"):
        open_volume(path)
    with pytest.raises(FaithError, match="has no channel 2"):
        open_volume(path, time=0, channel=2)
    check(path, scan[2, :, 1], time=2, channel=1)


def test_picking_a_series(path):
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(voxels(), metadata={"axes": "ZYX", "Name": "overview"})
        file.write(detail := voxels((2, 8, 9)), metadata={"axes": "ZYX", "Name": "detail"})
    with pytest.raises(FaithError, match=r"(?s)2 series.*0: overview 5 × 6 × 7.*1: detail 2 × 8 × 9"):
        open_volume(path)
    check(path, detail, series=1)


@pytest.mark.parametrize(
    ("options", "chunks"), [({"tile": (256, 512)}, (1, 256, 512)), ({"rowsperstrip": 100}, (1, 100, 1100))]
)
def test_large_slices_decode_in_pieces(path, options, chunks):
    scan = np.add.outer(np.arange(2000, dtype="u2"), np.arange(1100, dtype="u2")).reshape(2, 1000, 1100)
    tifffile.imwrite(path, scan, compression="zstd", **GREY, **options)
    array = open_volume(path).array
    assert array.chunks == chunks
    np.testing.assert_array_equal(array[:, 250:999, 500:1090], scan[:, 250:999, 500:1090])


def test_a_header_that_claims_too_much_is_refused(path):
    tifffile.imwrite(path, voxels((6, 7)), metadata=None)
    with tifffile.TiffFile(path) as file:
        at = file.pages.first.tags["ImageWidth"].valueoffset
    data = bytearray(path.read_bytes())
    struct.pack_into("<I", data, at, 2**31)
    path.write_bytes(data)
    with pytest.raises(FaithError, match="limits are 1 to 1,000,000"):
        open_volume(path)


@pytest.mark.parametrize(
    ("dtype", "calibration", "shown"),
    [
        ("uint16", {"cf": 0, "c0": -32768, "c1": 1}, lambda x: x - 32768),
        ("int16", {"cf": 0, "c0": -32768, "c1": 1}, lambda x: x),
        ("int16", {"cf": 0, "c0": -33792, "c1": 1}, lambda x: x - 1024),
        ("uint8", {"cf": 0, "c0": -20.5, "c1": 0.25, "zeroclip": "true"}, lambda x: np.maximum(x / 4 - 20.5, 0)),
        ("uint8", {"cf": 1, "c0": 1, "c1": 2, "c2": 3}, lambda x: 1 + 2 * x + 3 * x**2),
        ("uint8", {"cf": 4, "c0": 2, "c1": 0.01}, lambda x: 2 * np.exp(x / 100)),
        ("float32", {"cf": 0, "c0": 5, "c1": 2}, lambda x: x),
    ],
)
def test_values_are_those_that_fiji_shows(tmp_path, dtype, calibration, shown):
    scan, metadata = voxels(dtype=dtype), {**calibration, "vunit": "Gray Value"}
    tifffile.imwrite(tmp_path / "stack.tif", scan, imagej=True, metadata={"axes": "ZYX", **metadata})
    (tmp_path / "slices").mkdir()
    for z, image in enumerate(scan):
        tifffile.imwrite(tmp_path / "slices" / f"{z}.tif", image, imagej=True, metadata=dict(metadata))
    for name in ("stack.tif", "slices"):
        array = pickle.loads(pickle.dumps(open_volume(tmp_path / name).array))
        np.testing.assert_allclose(array[1::2, :, ::3], shown(scan.astype(float))[1::2, :, ::3], rtol=1e-6)


def test_a_calibration_that_we_do_not_know_gets_a_warning(path):
    tifffile.imwrite(path, scan := voxels(), imagej=True, metadata={"axes": "ZYX", "cf": 7, "c0": 1, "c1": 2})
    with pytest.warns(FaithWarning, match="cf=7.*32-bit"):
        check(path, scan)


def test_imagejs_unit_against_that_of_the_resolution(path):
    def save(unit):
        description = f"ImageJ=1.54\nimages=5\nslices=5\nunit={unit}\nspacing=30\n"
        options = {"resolution": (500, 500), "resolutionunit": "centimeter", "description": description}
        tifffile.imwrite(path, voxels(), metadata=None, **GREY, **options)

    save("um")
    check(path, voxels(), (30, 20, 20), "µm")
    save("mm")
    with pytest.warns(FaithWarning, match="0.002 mm in one place and as 0.002 cm in another"):
        check(path, voxels(), (30, 0.002, 0.002), "mm")


def test_inverted_greys_get_a_warning_unless_they_are_fijis_way_to_display(path):
    scan, inverted = voxels(dtype="uint8"), np.tile(np.arange(255, -1, -1, dtype="u2") * 257, (3, 1))
    for options, expected in (({"photometric": "miniswhite"}, scan), ({"colormap": inverted}, 255 - scan)):
        tifffile.imwrite(path, scan, **options)
        with pytest.warns(FaithWarning, match="higher stored values darker"):
            check(path, expected)
    tifffile.imwrite(path, scan, imagej=True, colormap=inverted, metadata={"axes": "ZYX"})
    check(path, scan)
