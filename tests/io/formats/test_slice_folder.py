import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_faith import FaithError, FaithWarning, open_volume
from napari_faith.io.formats.slice_folder import reader as slice_folder
from tests.io.files import check, cut, skyscan_log, voxels

SUFFIXES = [".tif", ".png", ".bmp"]
SCAN = voxels((12, 6, 7), "uint8")


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "Schädel 頭 v1.2").mkdir()
    return folder


def save(folder, pattern, scan=SCAN, first=1, step=1, mode=None):
    paths = [folder / pattern.format(first + step * z) for z in range(len(scan))]
    for path, image in zip(paths, scan, strict=True):
        Image.fromarray(image).convert(mode).save(path)
    return paths


@pytest.mark.parametrize("pattern", ["s{}.tif", "S{}.TIF", "{:04}.tiff", "scan_80kV ({}).png", "z{}_c1.BMP"])
def test_slices_sort_by_number_among_litter(folder, pattern):
    paths = save(folder, pattern)
    for name in ("Thumbs.db", "desktop.ini", ".DS_Store", "notes.txt", "other.log", f"._{paths[0].name}"):
        (folder / name).write_bytes(b"\0\5\x16\7 litter")
    check(folder, SCAN, (1, 1, 1))


def test_suffixes_in_mixed_case_and_spelling(folder):
    for path, suffix in zip(save(folder, "s{}.tif"), (".TIF", ".tiff"), strict=False):
        path.rename(path.with_suffix(suffix))
    check(folder, SCAN)


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_sixteen_bits(folder, suffix):
    save(folder, "s{}" + suffix, scan := voxels())
    assert check(folder, scan).dtype == np.uint16


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_grey_saved_as_colour(folder, suffix, mode):
    save(folder, "s{}" + suffix, mode=mode)
    check(folder, SCAN)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_each_slice_with_a_palette_of_its_own(folder, suffix):
    for z, image in enumerate(SCAN):
        greys, indices = np.unique(image, return_inverse=True)
        picture = Image.fromarray(indices.astype(np.uint8).reshape(image.shape))
        picture.putpalette(np.repeat(greys, 3).tobytes())
        picture.save(folder / f"s{z}{suffix}")
    check(folder, SCAN)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("fault", ["missing", "empty", "garbage", "truncated", "size"])
def test_a_bad_slice_is_refused_by_name(folder, suffix, fault):
    bad = save(folder, "s{:03}" + suffix)[6]
    {
        "missing": bad.unlink,
        "empty": lambda: bad.write_bytes(b""),
        "garbage": lambda: bad.write_bytes(b"not a picture" * 20),
        "truncated": lambda: cut(bad, 20),
        "size": lambda: Image.fromarray(SCAN[0, 1:]).save(bad),
    }[fault]()
    with pytest.raises(FaithError, match=bad.name):
        open_volume(folder)


def test_a_slice_that_goes_after_opening_is_named(folder):
    paths = save(folder, "s{}.tif")
    volume = open_volume(folder)
    paths[3].unlink()
    with pytest.raises(FaithError, match=r"s4\.tif is missing"):
        volume.data.compute()


def test_two_series_need_a_choice(folder):
    save(folder, "before_{}.png")
    save(folder, "after_{}.png", SCAN[:3])
    with pytest.raises(FaithError, match=r"(?s)2 series.*0: before_1.png to before_12.png.*1: after_1"):
        open_volume(folder)
    check(folder, SCAN[:3], series=1)


def test_a_stray_picture_is_left_out_aloud(folder):
    save(folder, "s{}.png")
    save(folder, "photo.png", SCAN[:1, :3])
    with pytest.warns(FaithWarning, match=r"photo\.png"):
        check(folder, SCAN)


def test_a_folder_of_stacks_is_not_a_stack(folder):
    for name in ("a1.tif", "a2.tif"):
        tifffile.imwrite(folder / name, SCAN)
    with pytest.raises(FaithError, match=r"a1\.tif is a stack"):
        open_volume(folder)


@pytest.mark.parametrize("name", ["scan.xtekct", "scan.pca"])
def test_projections_are_not_taken_for_slices(folder, name):
    save(folder, "scan_{:04}.tif")
    (folder / name).write_text("[General]\n")
    with pytest.raises(FaithError, match="projections"):
        open_volume(folder)
    check(folder, SCAN, series=0)


def test_too_many_slices(folder, monkeypatch):
    monkeypatch.setattr(slice_folder, "MAX_SLICE_FILES", 11)
    save(folder, "s{}.png")
    with pytest.raises(FaithError, match="more than 11 pictures"):
        open_volume(folder)


def skyscan(folder, log=None, encoding="latin-1", step=1):
    (folder / "Schädel_rec.log").write_bytes((log or skyscan_log()).replace("\n", "\r\n").encode(encoding))
    for preview in ("_rec_spr.bmp", "_rec_spr.tif", "_pp1.bmp", "_prev_00000235.bmp", "_arc.tif"):
        Image.fromarray(SCAN[0, :2]).save(folder / f"Schädel{preview}")
    return save(folder, "Schädel_rec{:08}.bmp", SCAN[:5], 98, step)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16"])
@pytest.mark.parametrize("size", ["7.25", "7,25"])
def test_skyscan_among_previews_and_projections(folder, encoding, size):
    skyscan(folder, skyscan_log().replace("7.25", size), encoding)
    save(folder, "Schädel{:08}.tif", SCAN[:, :4])
    with pytest.warns(FaithWarning, match="handedness.*is a guess.*--flip z"):
        check(folder, SCAN[:5], (7.25,) * 3, "µm")
    assert np.linalg.det(check(folder / "Schädel_rec.log", SCAN[:5], flip="z").geometry.direction) == -1


def test_skyscan_with_every_second_section(folder):
    skyscan(folder, skyscan_log(last=106), step=2)
    check(folder, SCAN[:5], (14.5, 7.25, 7.25), "µm", flip="z")


@pytest.mark.parametrize("index", [0, 2, -1])
def test_the_log_shows_a_missing_slice_even_at_the_ends(folder, index):
    (gone := skyscan(folder)[index]).unlink()
    with pytest.raises(FaithError, match=f"{gone.name} is missing"):
        open_volume(folder)


def test_a_log_of_resized_slices_is_not_believed(folder):
    skyscan(folder, skyscan_log(width=14))
    with pytest.warns(FaithWarning, match="14 pixels wide"):
        check(folder, SCAN[:5], (1, 1, 1), flip="z")


@pytest.mark.parametrize(
    "names",
    [
        "s_0.25 s_0.5 s_0.75 s_1 s_1.25",
        "z9,5mm z10,0mm z10,5mm z11,0mm z11,5mm",
        "z-1.0 z-0.5 z0.0 z0.5 z1.0",
        "z_-1.5 z_-1.25 z_-1 z_-0.75 z_-0.5",
        "ice_-2.5C-1 ice_-2.5C-2 ice_-2.5C-3 ice_-2.5C-4 ice_-2.5C-5",
        "ice_-2.5C-0.5 ice_-2.5C-1.0 ice_-2.5C-1.5 ice_-2.5C-2.0 ice_-2.5C-2.5",
        "z-2 z-1 z0 z1 z2",
        "cut-0.33 cut-0.67 cut-1.0 cut-1.33 cut-1.67",
        "scan1.8 scan1.9 scan1.10 scan1.11 scan1.12",
        "20.5um-8 20.5um-9 20.5um-10 20.5um-11 20.5um-12",
    ],
)
def test_names_with_fractions_and_signs(tmp_path, names):
    for name, image in zip(names.split(), SCAN, strict=False):
        tifffile.imwrite(tmp_path / f"{name}.tif", image)
    check(tmp_path, SCAN[:5])
    (tmp_path / f"{names.split()[2]}.tif").unlink()
    with pytest.raises(FaithError, match="is missing"):
        open_volume(tmp_path)
