import pytest

from napari_faith import FaithError
from napari_faith.inputs.text import decode, read_text

TEXT = '{"name": "Schädel",\n"unit": "µm – €"}'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-16-le"])
def test_what_notepad_saves(tmp_path, encoding):
    (tmp_path / "model.json").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_text(tmp_path / "model.json", limit=100) == TEXT


def test_one_stray_byte_does_not_garble_the_rest():
    assert decode("µm ".encode() + "Schädel".encode("cp1252")) == "µm Schädel"


def test_the_limit(tmp_path):
    (tmp_path / "long.txt").write_text("x" * 101)
    with pytest.raises(FaithError, match="limit of 100 bytes"):
        read_text(tmp_path / "long.txt", limit=100)
