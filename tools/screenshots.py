"""Make the pictures in docs/images from generated scans, by following the manual in a real window.

Run it from the top folder as `python -m tools.screenshots`, under `xvfb-run` where there is no display.
"""

import contextlib
import os
import tempfile
from pathlib import Path

from PIL import Image

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def photograph(user, name):
    from qtpy.QtTest import QTest
    from qtpy.QtWidgets import QLineEdit

    from tests.gui.user import flush_deletions

    user.settle()
    flush_deletions()
    user.viewer.status, user.viewer.help = "", ""
    for box in user.widget.findChildren(QLineEdit):
        box.setText(box.text().removeprefix(f"{Path.cwd()}{os.sep}"))
        box.deselect()
    QTest.qWait(300)
    path = IMAGES / f"{name}.png"
    user.window.grab().save(str(path))
    with Image.open(path) as picture:
        opaque = picture.convert("RGB")
    opaque.save(path, optimize=True)
    print(f"{path.name}: {path.stat().st_size // 1024} KiB")


def follow_the_tutorial():
    import napari

    from napari_faith import cli
    from napari_faith.demo import demo_scan
    from tests.gui.user import User

    demo = demo_scan()
    cli.main(["demo", "-o", "tutorial"])
    user = User(napari.Viewer())
    user.window.resize(1280, 700)
    widget = user.open_widget()
    user.viewer.open("tutorial/scan.tif", plugin="napari-faith")
    user.settle()
    user.scroll_to((48, 0, 0))
    user.type(widget.threshold.value, round(demo.threshold))
    user.viewer.reset_view()
    photograph(user, "threshold")

    for kind, seeds in (("include", demo.include), ("exclude", demo.exclude)):
        user.seed(kind, *seeds[seeds[:, 0] == 48])
    photograph(user, "demo")

    user.press(widget.run_bar.segment)
    user.press(widget.run.surface.title)
    user.type(widget.run.smooth, 5)
    user.press(widget.run.show_surface)
    photograph(user, "surface")
    user.viewer.close()


def segment_a_cement():
    import napari

    from tests.gui.test_jobs import pores_and_grains
    from tests.gui.user import User

    user = User(napari.Viewer())
    user.window.resize(1280, 700)
    user.open_widget()
    pores_and_grains(user)
    user.choose_material(1)
    user.press(user.widget.seeds.clear)
    user.choose_material(0)
    user.seed("include")
    user.scroll_to((12, 0, 0))
    photograph(user, "materials")
    user.viewer.close()


def main():
    IMAGES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="") as folder, contextlib.chdir(folder):
        # Before napari is imported, so that the pictures show nobody's own settings or earlier work.
        os.environ["NAPARI_CONFIG"] = str(Path(folder, "settings.yaml"))
        os.environ["FAITH_AUTOSAVE_DIR"] = folder
        follow_the_tutorial()
        segment_a_cement()


if __name__ == "__main__":
    main()
