"""What the widget assumes about napari. A failure here names what a new napari has changed."""

import inspect

import napari
import numpy as np
import pytest
from napari.components import ViewerModel

from napari_faith import FaithError
from napari_faith.gui import compat
from napari_faith.gui import napari_types as types
from tests.gui.user import mouse, wait_until


class Witness:
    """An array that notes, for each read, whether it was taken for napari's slicing."""

    def __init__(self):
        self.array, self.reads = np.zeros((4, 5, 6), np.uint8), []
        self.shape, self.dtype, self.ndim, self.size = self.array.shape, self.array.dtype, 3, self.array.size

    def __getitem__(self, key):
        self.reads.append(compat.napari_is_slicing())
        return self.array[key]


@pytest.mark.parametrize(("add", "options"), [("add_labels", {}), ("add_image", {"contrast_limits": (0, 1)})])
def test_napari_is_recognised_when_it_slices_and_nobody_else_is(add, options):
    viewer, data = ViewerModel(), Witness()
    getattr(viewer, add)(data, multiscale=False, **options)
    for change in ({"point": (3, 0, 0)}, {"order": (1, 0, 2)}, {"ndisplay": 3}):
        data.reads.clear()
        viewer.dims.update(change)
        assert set(data.reads) == {True}, change
    data[0]
    assert data.reads[-1] is False


def test_the_first_listener_hears_before_napari_slices_and_can_be_disconnected():
    viewer, data = ViewerModel(), Witness()
    viewer.add_labels(data, multiscale=False)
    relay = compat.connect_first(viewer.dims.events.ndisplay, lambda: data.reads.append("heard"))
    data.reads.clear()
    viewer.dims.ndisplay = 3
    assert data.reads[:2] == ["heard", True]
    viewer.dims.events.ndisplay.disconnect(relay)
    viewer.dims.ndisplay = 2
    assert data.reads.count("heard") == 1


def test_the_canvas_and_the_closing_of_the_window_are_seen(viewers):
    viewer = viewers()
    canvas = viewer.window._qt_viewer.canvas.native
    viewer.add_image(np.zeros((3, 3)))  # until then, a welcome page stands in for the canvas
    wait_until(canvas.isVisible)
    assert canvas.height() != canvas.width()
    assert compat.canvas_size(viewer) == (canvas.height(), canvas.width())
    assert compat.is_open(viewer)
    viewer.close()
    assert not compat.is_open(viewer)


def test_napari_has_all_that_our_types_describe(viewers):
    viewer, events, clicks = viewers(), [], []
    image, points = viewer.add_image(np.zeros((3, 3)), units=("mm", "mm")), viewer.add_points()
    points.events.connect(events.append)
    viewer.layers.events.inserted.connect((inserted := []).append)
    points.events.data.connect(edits := (edited := []).append)
    points.add((1, 1))
    points.events.data.disconnect(edits)
    viewer.mouse_drag_callbacks.append(lambda _, event: clicks.append(event))
    mouse(viewer.window._qt_viewer.canvas.native, (5, 5))
    examples = {
        types.MouseEvent: clicks[0],
        types.Viewer: viewer,
        types.KeyOwner: viewer,
        types.MainWindow: viewer.window,
        types.Dims: viewer.dims,
        types.Camera: compat.camera(viewer),
        types.LayerList: viewer.layers,
        types.Selection: viewer.layers.selection,
        types.Layer: image,
        types.SurfaceLayer: napari.layers.Surface((np.eye(3), np.array([[0, 1, 2]]))),
        types.ArrayLayer: napari.layers.Labels(np.zeros((3, 3), int)),
        types.ImageLayer: image,
        types.PointsLayer: points,
        types.ShapesLayer: viewer.add_shapes(),
        types.Origin: image.source,
        types.Affine: image.affine,
        types.Unit: image.units[0],
        types.Quantity: 1.0 * image.units[0],
        types.Emitter: viewer.dims.events.point,
        types.Emitters: viewer.dims.events,
        types.LayerEvent: events[0],
        types.ListEvent: inserted[0],
        types.EditEvent: edited[-1],
    }
    described = {kind for _, kind in inspect.getmembers(types, inspect.isclass) if kind.__module__ == types.__name__}
    assert set(examples) == described
    for kind, example in examples.items():
        for base in described.intersection(kind.__mro__):
            methods = [name for name, value in vars(base).items() if getattr(value, "__module__", "") == types.__name__]
            names = [*vars(base).get("__annotations__", ()), *methods]
            assert names
            assert [name for name in names if not hasattr(example, name)] == [], kind


@pytest.mark.parametrize("version", ["0.6.6", "0.6.10", "0.10.0rc1", "1.0", "not-installed"])
def test_a_recent_napari_is_accepted_and_an_old_one_named(version, monkeypatch):
    from napari_faith.gui.widget import FaithWidget

    monkeypatch.setattr(napari, "__version__", version)
    compat.check_version()
    monkeypatch.setattr(napari, "__version__", "0.5.6")
    with pytest.raises(FaithError, match=r"napari 0\.6\.6 or later, and this is 0\.5\.6"):
        FaithWidget(None)
