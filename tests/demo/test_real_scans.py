"""Downloads go to a server of the test's own."""

import hashlib
import io
import socket
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest

import napari_faith as faith
from napari_faith.cli import main
from napari_faith.demo import real_scans

VOXELS = np.broadcast_to(np.arange(256, dtype="<i2") - 100, (108, 256, 256))


@pytest.fixture
def offer(tmp_path, monkeypatch):
    """Serves a project of InVesalius in the folder good, and a wrong file in bad."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FAITH_SAMPLES_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    for folder in ("good", "bad"):
        Path(folder).mkdir()
    with tarfile.open("good/Cranium.inv3", "w:gz", compresslevel=1) as project:
        member = tarfile.TarInfo("project/matrix.dat")
        member.size = VOXELS.nbytes
        project.addfile(member, io.BytesIO(VOXELS.tobytes()))
    Path("bad/Cranium.inv3").write_text("Please log in to the hotel's network.")
    head = real_scans.REAL_SCANS["head"]._replace(
        sha256=hashlib.sha256(Path("good/Cranium.inv3").read_bytes()).hexdigest()
    )
    with (
        HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server,
        socket.socket() as deaf,
    ):
        deaf.bind(("127.0.0.1", 0))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()

        def choose(*folders):
            ports = (deaf.getsockname()[1] if folder == "offline" else server.server_port for folder in folders)
            addresses = (
                f"http://127.0.0.1:{port}/{one}/Cranium.inv3" for port, one in zip(ports, folders, strict=True)
            )
            monkeypatch.setitem(real_scans.REAL_SCANS, "head", head._replace(addresses=tuple(addresses)))

        yield choose
        server.shutdown()


def test_a_scan_is_fetched_once_from_any_address_that_has_it_and_is_credited(offer, capsys):
    for folders, output in ((("missing", "bad", "good"), "first"), (("offline",), "second")):
        offer(*folders)
        assert main(["demo", "--scan", "head", "-o", output]) == 0
        head = faith.open_volume(f"{output}/head.tif")
        assert np.array_equal(head.array[...], VOXELS)
        assert (head.spacing, head.unit) == (pytest.approx((1.5, 0.957, 0.957), abs=1e-4), "mm")
        assert "Renato Archer" in capsys.readouterr().out
        assert "GPL-2" in Path(output, "credit.txt").read_text("utf-8")


@pytest.mark.parametrize(
    ("folder", "cause"), [("offline", "no network"), ("bad", "wrong checksum"), ("missing", "404")]
)
def test_a_failed_download_says_why_and_what_to_do(offer, folder, cause, capsys):
    offer(folder)
    assert main(["demo", "--scan", "head", "-o", "head"]) == 2
    message = capsys.readouterr().err.splitlines()[-1]
    assert cause in message
    assert f"put it into the folder {Path('cache').absolute()}" in message
    assert not Path("head").exists()
    assert not list(Path("cache").iterdir())


def test_napari_gets_a_layer_or_a_message(offer, monkeypatch):
    from napari.utils import notifications

    from napari_faith.gui.opening.samples import head_layers

    told = []
    for kind in ("show_error", "show_info"):
        monkeypatch.setattr(notifications, kind, told.append)
    offer("offline")
    assert head_layers() == []
    offer("good")
    ((data, options, _),) = head_layers()
    assert (data.shape, options["scale"][0]) == (VOXELS.shape, 1.5)
    assert "no network" in told[0]
    assert "Renato Archer" in told[1]
