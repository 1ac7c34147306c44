"""The measurements of an open mask, which are kept up to date in the background while they are wanted."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from napari.utils.colormaps import Colormap
from numpy.typing import NDArray
from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QApplication

from napari_faith.gui.actions.long_jobs import LongJobs
from napari_faith.gui.actions.navigator import Navigator
from napari_faith.gui.actions.subjects import CYLINDERS, ENVELOPE, Request, Subjects
from napari_faith.gui.background import Deferred, JobQueue
from napari_faith.gui.layers.managed_layer import ManagedLayer, image_on
from napari_faith.gui.layers.open_masks import EditWatcher, OpenMask
from napari_faith.gui.layers.specimen_view import SpecimenView
from napari_faith.gui.layers.volume_layers import OBJECTS_TAG
from napari_faith.gui.napari_types import Layer, Viewer
from napari_faith.gui.notices import Notices, plain_words
from napari_faith.gui.state.jobs import JobProgress, Ticket, giving_way
from napari_faith.gui.state.scan import Point
from napari_faith.inputs.labels import Label
from napari_faith.typing import Points
from napari_faith.volume import Volume
from napari_faith.volume.regions import corner, extent

if TYPE_CHECKING:
    from napari_faith.measurement import Measurement
    from napari_faith.measurement.subject import Subject

#: So many parts are listed, and kept of each size class.
LISTED = 200
#: Class k has the parts of 2ᵏ voxels, up to twice that.
CLASSES = 51


class PartSizes:
    """The count and the largest parts of each size class. A row has a part's number, its voxels and its own data."""

    def __init__(self) -> None:
        self.counts = np.zeros(CLASSES, np.int64)
        self._largest: dict[int, NDArray[np.int64]] = {}

    def add(self, voxels: NDArray[np.int64], data: NDArray[np.int64]) -> None:
        """Add parts, which must come in the order of their numbers."""
        rows = np.column_stack([np.arange(len(voxels)) + self.counts.sum() + 1, voxels, data])
        classes = np.frexp(voxels)[1] - 1
        self.counts += np.bincount(classes, minlength=CLASSES)
        for size_class in np.unique(classes).tolist():
            both = np.concatenate([self._largest.get(size_class, rows[:0]), rows[classes == size_class]])
            self._largest[size_class] = both[np.argsort(-both[:, 1], kind="stable")[:LISTED]]

    def largest(self, size_class: int | None = None) -> list[list[int]]:
        """List the largest parts of one size class, or of all."""
        classes = sorted(self._largest, reverse=True)
        return [row for one in classes if size_class in (None, one) for row in self._largest[one].tolist()][:LISTED]


@dataclass(frozen=True, eq=False)
class Answer:
    """A mask's measurements. A part's data in `materials` are whether it touches the border, and a voxel on it."""

    measurement: "Measurement"
    materials: tuple[tuple[Label, PartSizes], ...]
    voxel_volume: float
    request: Request
    #: Where the region's box starts in the mask, and the region in that if it is worth showing.
    corner: Point
    region: Volume | None


class Numbers(QObject):
    """The measuring of the chosen mask. `answer` is of that mask as it is now. Without one, `failure` may say why.

    `structures` has the morphometry of those of its labels for which that was asked.
    """

    changed = Signal()

    def __init__(
        self,
        parent: QObject,
        viewer: Viewer,
        subjects: Subjects,
        view: SpecimenView,
        navigator: Navigator,
        long_jobs: LongJobs,
        notices: Notices,
    ) -> None:
        super().__init__(parent)
        self.jobs, self.failure = JobQueue(self), ""
        self.answer: Answer | None = None
        self.structures: dict[int, Measurement] = {}
        self.region_layer = ManagedLayer[Layer](viewer)
        self._subjects, self._navigator, self._long_jobs, self._notices = subjects, navigator, long_jobs, notices
        self._view, self._is_wanted = view, False
        self._asked: object = None
        self._edits = EditWatcher(viewer, self._on_edit)
        self._soon = Deferred(self, self._catch_up)
        self._events = viewer.layers.events.inserted, viewer.layers.events.removed, viewer.dims.events.point
        for event in self._events:
            event.connect(self._follow)
        subjects.changed.connect(self._soon.start)

    def set_objects(self, objects: bool) -> None:
        if mask := self._subjects.mask.chosen:
            mask.layer.metadata[OBJECTS_TAG] = objects
            self._soon.start()

    def want(self, is_wanted: bool) -> None:
        self._is_wanted = is_wanted
        self._follow()

    def go_to(self, voxel: Point) -> None:
        if self.answer:
            (layer := self.answer.request.source.layer).visible = True
            place = (*self.answer.request.lead, *np.add(voxel, self.answer.corner))
            self._navigator.show(layer, np.array(place[-layer.ndim :], float))

    def measure_structure(self, label: int) -> None:
        """Measure the morphometry of one of the answer's materials."""
        if (answer := self.answer) is None:
            return
        request = answer.request

        def measure(progress: JobProgress, _: bool) -> "Measurement":
            from napari_faith.engine.driver import Conditions
            from napari_faith.measurement.counting import Question, measured

            job = partial(
                measured, question=Question(request.objects, morphometry=True), conditions=Conditions(progress=progress)
            )
            return request.with_scan(None if request.objects else label, job)

        def done(numbers: "Measurement") -> None:
            if self.answer is answer:
                self.structures[label] = numbers
                self.changed.emit()

        self._long_jobs.start("Measuring", measure, done)

    def save(self, path: Path, *, parts: bool, shapes: bool = False) -> None:
        """Save a table with a row for each material or part. The file dialog has already asked about replacing."""
        if (request := self._subjects.request()) is None:
            return
        structures = dict(self.structures)

        def save(progress: JobProgress, _: bool) -> str:
            from napari_faith.engine.driver import Conditions
            from napari_faith.measurement.counting import Question, measured
            from napari_faith.measurement.study import Entry, study_table
            from napari_faith.measurement.tables import check_table
            from napari_faith.system.atomic import write_whole

            check_table(path, (), overwrite=True)
            subject, conditions = request.subject(), Conditions(progress=progress, overwrite=True)
            numbers = measured(
                subject, Question(request.objects, parts and shapes), conditions, path if parts else None
            )
            if not parts:
                each = (structures.get(one.label) or replace(numbers, materials=(one,)) for one in numbers.materials)
                write_whole(path, study_table([Entry.of(request.name, subject, one) for one in each]))
            return " ".join([f"Wrote {path}", *request.mask.caveats])

        self._long_jobs.start("Measuring", save, partial(self._notices.post, "run"))

    def report(self, path: Path) -> None:
        """Write the report. The file dialog has already asked about replacing."""
        if (request := self._subjects.request()) is None:
            return
        frame = self._view.frame_of(request.source.layer, request.mask)

        def write(progress: JobProgress, _: bool) -> Path:
            from napari_faith.engine.driver import Conditions
            from napari_faith.reporting.api import write_report

            conditions = Conditions(progress=progress, overwrite=True)
            return request.with_scan(
                None,
                lambda one: write_report(
                    {request.name: one},
                    path,
                    conditions,
                    objects=request.objects,
                    frame=frame if one.mask.shape == request.mask.shape else None,
                ),
            )

        self._long_jobs.start("Reporting", write, self._notices.offer_to_open)

    def copy_methods(self, *, has_thickness: bool) -> None:
        """Copy the paragraph on how the mask was made, and on what has been measured of it so far."""
        if (request := self._subjects.request()) is None:
            return
        structures, answer = list(self.structures.values()), self.answer

        def words(ticket: Ticket, subject: "Subject") -> str:
            from napari_faith.reporting.methods import methods_of

            is_used = any(one.grey for one in structures) if structures else has_thickness
            asked = {"has_thickness": has_thickness or bool(structures), "has_morphometry": bool(structures)}
            region = (answer or _answer(request, ticket)).measurement.region
            return methods_of(subject if is_used else replace(subject, scan=None), region, **asked).text

        def done(text: str) -> None:
            QApplication.clipboard().setText(text)
            self._notices.post("run", "The methods and their references are on the clipboard.")

        self.jobs.submit(
            "methods",
            lambda ticket: request.with_scan(None, partial(words, ticket)),
            done,
            partial(self._notices.fail, "run"),
        )

    def close(self) -> None:
        self.jobs.close()
        self._edits.watch()
        for event in self._events:
            event.disconnect(self._follow)

    def _follow(self, _: object = None) -> None:
        if self._is_wanted or self._asked:
            self._soon.start()

    def _on_edit(self) -> None:
        self._asked = ()
        self._soon.start()

    def _catch_up(self) -> None:
        request = self._subjects.request()
        if (request and request.key) == self._asked:
            return
        request = request if self._is_wanted else None  # numbers that still hold have stayed, on any page
        if (asked := request and request.key) == self._asked:
            return
        self._asked, self.answer, self.structures, self.failure = asked, None, {}, ""
        masks = (request.source, request.region.kind) if request else ()
        self._edits.watch(*(one.layer for one in masks if isinstance(one, OpenMask)))
        self.region_layer.remove()
        self.jobs.drop("numbers")
        if request:
            self.jobs.submit("numbers", giving_way()(partial(_answer, request)), self._answered, self._failed)
        self.changed.emit()

    def _answered(self, answer: Answer) -> None:
        self.answer, request = answer, answer.request
        if answer.region is not None and request.source in self._subjects.limits:
            colours = Colormap([(0, 0, 0, 0), (0.94, 0.89, 0.26, 0.3)], name="region")
            options = {"name": "Measured region", "colormap": colours, "contrast_limits": (0, 1)}
            self.region_layer.add(
                image_on(
                    request.source.layer, [answer.region.data.astype(np.uint8)], request.lead, answer.corner, options
                )
            )
        self.changed.emit()

    def _failed(self, error: Exception) -> None:
        self.failure = plain_words(error)
        self.changed.emit()


def _answer(request: Request, ticket: Ticket) -> Answer:
    from napari_faith.engine.driver import Conditions
    from napari_faith.engine.labelling import SIZE
    from napari_faith.io.metadata.geometry import voxel_volume
    from napari_faith.measurement.counting import Question, counted
    from napari_faith.measurement.scanner import SHARES, landmarks
    from napari_faith.measurement.specimen import examining
    from napari_faith.measurement.tables import touch_the_border

    found = dict[int, tuple[Label, PartSizes]]()

    def look(label: Label, parts: Points, _: object) -> None:
        data = np.column_stack([touch_the_border(parts, shape := extent(specimen.roi)), landmarks(parts, shape)])
        found.setdefault(label.value, (label, PartSizes()))[1].add(parts[:, SIZE], data)

    # One thread, so that a core is left for the next click.
    conditions = Conditions(workers=1, progress=lambda *_: ticket.check())
    with examining(subject := request.subject(), conditions, SHARES, 0, None) as specimen:
        numbers = counted(specimen, Question(request.objects), None, look)
        is_shown = request.region.margin or request.region.kind == ENVELOPE or request.region.kind in CYLINDERS
        region = Volume(specimen.inside.lasting(ticket.check)) if is_shown else None
    materials = (
        found.get(one.label) or (Label(one.label, one.name, (0, 0, 0)), PartSizes()) for one in numbers.materials
    )
    start = tuple(np.subtract(corner(specimen.roi), subject.start).tolist())
    return Answer(numbers, tuple(materials), voxel_volume(request.mask.geometry), request, start, region)
