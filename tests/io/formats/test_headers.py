"""Raw data beside a text header: .vgi, .pcr, .dat, .mhd and .nhdr."""

import re
import tracemalloc

import pytest

from napari_faith import FaithError, FaithWarning, open_volume
from napari_faith.inputs.limits import MAX_HEADER_BYTES
from tests.io.files import HEADERS, check, cut, voxels, with_header

NAMING = [suffix for suffix in HEADERS if suffix != ".pcr"]
HABITS = {
    "clean": (str, "utf-8"),
    "Latin-1": (str, "latin-1"),
    "BOM": (str, "utf-8-sig"),
    "UTF-16": (str, "utf-16"),
    "CRLF": (lambda text: text.replace("\n", "\r\n"), "cp1252"),
    "decimal commas": (lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text), "utf-8"),
    "Windows path": (lambda text: text.replace("NAME", r"D:\CT data\2024\NAME"), "latin-1"),
    "path on a share": (lambda text: text.replace("NAME", r"\\scanner\ct\NAME"), "utf-8"),
    "trailing spaces": (lambda text: text.replace("\n", " \t\n"), "utf-8"),
    "no last newline": (str.rstrip, "utf-8"),
}


def check_scan(path, suffix):
    return check(path, voxels(), *(((0.5,) * 3, "mm") if suffix == ".pcr" else ((2.5, 0.75, 0.5), "µm")))


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("suffix", HEADERS)
def test_headers_as_they_come(tmp_path, suffix, habit):
    change, encoding = HABITS[habit]
    header, data = with_header(tmp_path, suffix, "Schädel 1", text=change(HEADERS[suffix]), encoding=encoding)
    assert set(check_scan(header, suffix).files) == {header, data}
    check_scan(data, suffix)
    check_scan(tmp_path, suffix)


@pytest.mark.parametrize("suffix", HEADERS)
def test_names_in_another_case(tmp_path, suffix):
    header, _ = (path.rename(path.with_name(path.name.upper())) for path in with_header(tmp_path, suffix))
    check_scan(header, suffix)


@pytest.mark.parametrize("suffix", NAMING)
def test_both_files_renamed(tmp_path, suffix):
    header, _ = (path.rename(path.with_stem("skull")) for path in with_header(tmp_path, suffix))
    with pytest.warns(FaithWarning, match=r"Reading skull\."):
        check_scan(header, suffix)


def test_a_raw_file_is_not_read_through_the_header_of_another(tmp_path):
    with_header(tmp_path, ".vgi")
    (tmp_path / "scan.raw").write_bytes(bytes(210))
    with pytest.raises(FaithError, match="no header"):
        open_volume(tmp_path / "scan.raw")
    assert with_header(tmp_path, ".mhd")[0] in open_volume(tmp_path / "scan.raw").files


@pytest.mark.parametrize("suffix", HEADERS)
def test_data_of_the_wrong_size_or_missing_is_named(tmp_path, suffix):
    header, data = with_header(tmp_path, suffix)
    data.write_bytes(bytes(840))
    with pytest.raises(FaithError, match=f"{data.name} has 840 bytes.*{header.name}.* 420"):
        open_volume(header)
    cut(data, 421)
    with pytest.raises(FaithError, match=f"{data.name} has 419 bytes.*truncated"):
        open_volume(header)
    data.unlink()
    with pytest.raises(FaithError, match=f"{data.name}.*missing"):
        open_volume(header)


@pytest.mark.parametrize(("width", "message"), [("999999", "should have"), ("9" * 12, "limits"), ("0", "limits")])
@pytest.mark.parametrize("suffix", HEADERS)
def test_what_a_header_claims_is_not_allocated(tmp_path, suffix, width, message):
    open_volume(with_header(tmp_path, suffix)[0])
    header, _ = with_header(tmp_path, suffix, text=re.sub(r"(?<![.\d])7\b", width, HEADERS[suffix]))
    tracemalloc.start()
    try:
        with pytest.raises(FaithError, match=message):
            open_volume(header)
        assert tracemalloc.get_traced_memory()[1] < 2 * MAX_HEADER_BYTES
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("suffix", HEADERS)
def test_an_endless_header_is_refused(tmp_path, suffix):
    header, _ = with_header(tmp_path, suffix, text=HEADERS[suffix] + "#" * MAX_HEADER_BYTES)
    with pytest.raises(FaithError, match="limit of 16,777,216 bytes"):
        open_volume(header)


def test_vgi_with_floats_a_skipped_header_and_one_resolution(tmp_path):
    text = HEADERS[".vgi"].replace("SkipHeader = 0", "skipheader = 9").replace("0.5 0.75 2.5", "0.02")
    header, data = with_header(tmp_path, ".vgi", text=text.replace("unsigned integer", "float").replace("16", "32"))
    data.write_bytes(bytes(9) + (scan := voxels(dtype="<f4")).tobytes())
    check(header, scan, (0.02,) * 3, "µm")


def test_xtekct_leads_to_its_reconstruction(tmp_path):
    (nikon := tmp_path / "scan.xtekct").write_text("[XTekCT]\nVoxelsX=7\n")
    with pytest.raises(FaithError, match=r"projections.*\.vgi"):
        open_volume(nikon)
    with_header(tmp_path, ".vgi")
    check_scan(nikon, ".vgi")


@pytest.mark.parametrize(("code", "dtype"), [(1, "u1"), (10, "<f4")])
def test_pcr_formats(tmp_path, code, dtype):
    header, data = with_header(tmp_path, ".pcr", text=HEADERS[".pcr"].replace("Format=5", f"Format={code}"))
    (scan := voxels(dtype=dtype)).tofile(data)
    check(header, scan)


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".dat", HEADERS[".dat"] + "ByteOrder: bigEndian\n"),
        (".mhd", "ElementByteOrderMSB = True\n" + HEADERS[".mhd"]),
        (".nhdr", HEADERS[".nhdr"].replace("little", "big")),
    ],
    ids=[".dat", ".mhd", ".nhdr"],
)
def test_big_endian(tmp_path, suffix, text):
    check(with_header(tmp_path, suffix, text=text)[0], voxels().byteswap())


@pytest.mark.parametrize("names", ["s%02d.raw 1 5 1", "LIST\n" + "\n".join(f"s0{n}.raw" for n in range(1, 6))])
@pytest.mark.parametrize("suffix", [".mhd", ".nhdr"])
def test_a_raw_file_for_each_slice(tmp_path, suffix, names):
    header, _ = with_header(tmp_path, suffix, text=HEADERS[suffix].replace("NAME", names))
    for number, image in enumerate(voxels(dtype="<u2"), 1):
        image.tofile(tmp_path / f"s0{number}.raw")
    check_scan(header, suffix)
    (tmp_path / "s03.raw").unlink()
    with pytest.raises(FaithError, match=r"s03\.raw, which is missing"):
        open_volume(header)
