"""The controller ties the parts together. The views read their state from it and call its parts' methods."""

from functools import partial
from uuid import UUID
from weakref import WeakKeyDictionary

from napari.layers import Image, Labels
from qtpy.QtCore import QObject, QTimer, Signal

from napari_faith.gui import compat
from napari_faith.gui.actions.autosaver import Autosaver
from napari_faith.gui.actions.files import Loader, Saver
from napari_faith.gui.actions.hand_edits import HandEditor
from napari_faith.gui.actions.hole_finder import HoleFinder
from napari_faith.gui.actions.long_jobs import LongJobs
from napari_faith.gui.actions.mask_choice import MaskChoice
from napari_faith.gui.actions.materials import MaterialList
from napari_faith.gui.actions.navigator import Navigator
from napari_faith.gui.actions.numbers import Numbers
from napari_faith.gui.actions.orientation import THREE_POINTS, Orientation
from napari_faith.gui.actions.part_surface import PartSurface, Subject
from napari_faith.gui.actions.parts import PartList
from napari_faith.gui.actions.runner import Runner
from napari_faith.gui.actions.shortcuts import Shortcuts
from napari_faith.gui.actions.showing import Showing
from napari_faith.gui.actions.subjects import Subjects
from napari_faith.gui.actions.surfaces import Surfaces
from napari_faith.gui.actions.thickness import ThicknessMaps
from napari_faith.gui.actions.three_slices import ThreeSlices
from napari_faith.gui.actions.voxel_size import VoxelSizes
from napari_faith.gui.background import Deferred, JobQueue
from napari_faith.gui.clean_up_preview import CleanUpPreview
from napari_faith.gui.layers.box_layer import BoxLayer
from napari_faith.gui.layers.canvas_tools import CanvasTools
from napari_faith.gui.layers.click_marks import ClickMarks
from napari_faith.gui.layers.managed_layer import OUTPUT_TAG, HiddenLayers, mark_out_of_date, too_large_for_3d
from napari_faith.gui.layers.other_scans import OtherScans
from napari_faith.gui.layers.preview import Preview
from napari_faith.gui.layers.result_layers import ResultLayers, ShownMask
from napari_faith.gui.layers.scan_chooser import ScanChooser
from napari_faith.gui.layers.seed_layers import SeedLayers
from napari_faith.gui.layers.specimen_view import SpecimenView
from napari_faith.gui.layers.surface_layer import SurfaceLayer
from napari_faith.gui.layers.volume_layers import MASK_TAG
from napari_faith.gui.napari_types import ImageLayer, Viewer
from napari_faith.gui.notices import Notices
from napari_faith.gui.parts_preview import PartsPreview
from napari_faith.gui.session import Session
from napari_faith.gui.state.composition import Composition, ShownMaterial
from napari_faith.gui.state.scan import Scan
from napari_faith.gui.state.work import for_run, is_unsaved, new_project
from napari_faith.inputs.points import KINDS
from napari_faith.project import Material
from napari_faith.project.project import CLICKS, OBJECT_KINDS, History
from napari_faith.steps import first_edits
from napari_faith.volume.regions import whole
from napari_faith.volume.view import Frame

#: By image layer. It outlasts the dock, so that closing that loses no setting.
_HISTORIES: WeakKeyDictionary[ImageLayer, History] = WeakKeyDictionary()
#: A fit that is done by then gets no hint, which would only flicker, and cost two frames.
_QUICK_FIT_MS = 400
_OBJECT_HINTS: dict[str | None, str] = {
    "keep": "Click on each object that is to stay. All that does not touch one of them goes.",
    "drop": "Click on each object that is to go.",
}


class Controller(QObject):
    changed = Signal()
    closing = Signal()
    #: The dock has been closed, and the viewer stays.
    withdrawn = Signal()

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self.viewer = viewer
        self.notices = notices = Notices(self)
        self.chooser = chooser = ScanChooser(self, viewer, notices)
        self.session = session = Session(self, notices)
        self.seed_layers = SeedLayers(self, viewer, chooser, session, notices)
        self.materials = MaterialList(session, notices)
        self.tools = tools = CanvasTools(self, viewer, chooser)
        self.editor = HandEditor(viewer, session, tools, notices)
        self.view = view = SpecimenView(viewer, chooser, session)
        self.navigator = navigator = Navigator(self, viewer, chooser, session, self.seed_layers, tools, view, notices)
        self.hidden_layers = hidden = HiddenLayers(viewer)
        self.preview = Preview(self, viewer, notices)
        self.clean_up = CleanUpPreview(self, session, notices, lambda: not self.preview.busy)
        self.parts_preview = PartsPreview(self, session, self.clean_up, notices)
        self.parts = PartList(self, session, self.clean_up, self.parts_preview, tools, notices)
        self.marks = ClickMarks(self, viewer, chooser)
        self.holes = HoleFinder(self, session, self.clean_up, self.navigator, notices)
        self.confinement = BoxLayer(self, viewer, chooser, notices, name="Adapt only here", colour="#f0e442")
        self.trial = BoxLayer(self, viewer, chooser, notices, name="Trial region", colour="#ff9e4a")
        self.results = results = ResultLayers(self, viewer, chooser, self.hidden_layers)
        self._other_scans = OtherScans(viewer, chooser, results, hidden, notices)
        self.long_jobs = jobs = LongJobs(self, notices)
        self.runner = runner = Runner(self, chooser, session, self.clean_up, results, jobs, notices)
        self.masks = masks = MaskChoice(self, viewer, runner, results, notices)
        self.surface = surface = SurfaceLayer(self, viewer, view, hidden)
        self.surfaces = Surfaces(self, viewer, masks, results, surface, view, self.parts.hidden_labels, jobs, notices)
        self.part_surface = PartSurface(self, viewer, chooser, surface, notices)
        self.subjects = subjects = Subjects(self, viewer, chooser, masks, results, notices)
        self.numbers = Numbers(self, viewer, subjects, view, navigator, jobs, notices)
        self.thickness = ThicknessMaps(self, viewer, subjects, surface, view, navigator, jobs, notices)
        self.showing = showing = Showing(
            self,
            viewer,
            self.preview,
            results,
            masks,
            surface,
            self.surfaces,
            self.part_surface,
            self.thickness,
            view,
            hidden,
        )
        self.orientation = Orientation(self, viewer, session, view, navigator, tools, jobs, notices)
        self.three_slices = ThreeSlices(self, viewer, chooser, session, view, navigator, showing.overlay, notices)
        self.saver, self.autosaver = Saver(self, session, notices), Autosaver(self, session, self.materials, notices)
        self.voxel_sizes = VoxelSizes(self, viewer, chooser, session, notices, lambda: not self.autosaver.is_offering)
        self.loader = Loader(self, viewer, chooser, session, self.materials, runner, results, self.voxel_sizes, notices)
        self.closed = self._was_training = False
        self._quick_fit = Deferred(self, self.changed.emit)
        self._image_id: UUID | None = None
        self._scan: Scan | None = None
        #: The scan's frame if it is cropped, as it was when the last drag ended.
        self._crop: Frame | None = None
        self._shortcuts = Shortcuts(
            viewer,
            **{kind: partial(self.seed_layers.arm, kind) for kind in CLICKS},
            undo=session.undo,
            redo=session.redo,
            next=lambda: self.navigator.step(1),
            previous=lambda: self.navigator.step(-1),
            suggest=self.navigator.suggest,
            hole=self.holes.next,
            turn=self.navigator.turn,
            before=showing.flip,
        )
        chooser.changed.connect(self._on_layers)
        session.changed.connect(self._on_session)
        self.seed_layers.changed.connect(self._on_tool)
        self.trial.edited.connect(lambda: session.choose_run(trial=self.trial.boxes))
        for part in (self.clean_up, self.parts_preview, self.parts):
            part.changed.connect(self._compose)
        self.parts.changed.connect(self._on_parts)
        self.parts.changed.connect(self._on_view)
        self.surface.changed.connect(self._on_surface)
        self.clean_up.progressed.connect(self.changed)
        tools.changed.connect(self._on_canvas_tool)
        self.part_surface.changed.connect(self._on_part_surface)
        viewer.dims.events.ndisplay.connect(self._on_view)
        session.edited.connect(self.showing.preview)
        self.confinement.edited.connect(lambda: session.change(boxes=self.confinement.boxes))
        results.shown.connect(self._on_new_mask)
        self.navigator.moved.connect(self.changed)
        self.changed.connect(self.three_slices.follow)
        navigator.stays_in_3d = lambda: self.three_slices.is_on
        self.changed.connect(Deferred(self, self._align).start)
        showing.flipped.connect(self._compose)
        self.loader.reopened.connect(showing.choose)
        self.orientation.cropped.connect(self._on_crop)
        chooser.shown_or_hidden.connect(self.changed)
        editing = notices, chooser, session, self.seed_layers, tools, self.parts, jobs
        previews = self.preview, self.clean_up, self.parts_preview, self.part_surface, self.three_slices
        for part in (*editing, *previews, surface, self.surfaces, subjects, self.numbers, self.thickness):
            part.changed.connect(self.changed)
        for change in (chooser.changed, results.shown, self.surface.changed):
            change.connect(self._mark_results)
        for boxes in (self.confinement, self.trial, subjects.box):
            boxes.edited.connect(self.changed)
            boxes.layer_added.connect(self._shortcuts.bind)

    @property
    def busy(self) -> bool:
        """Whether anything is still to be computed, drawn or written."""
        is_due = any(timer.isSingleShot() and timer.isActive() for timer in self.findChildren(QTimer))
        return is_due or any(jobs.busy for jobs in self.findChildren(JobQueue))

    @property
    def limitation(self) -> str:
        """A note on what the canvas leaves out."""
        if self.surface.own.layer is not None and self.hidden_layers.hidden:
            return "" if self.tools.armed else "Drag to turn it. A click on it shows that place in the slices."
        too_large = any(map(too_large_for_3d, self.hidden_layers.hidden))
        return self.preview.note + (" Layers too large for 3D view are hidden." if too_large else "")

    @property
    def hint(self) -> str:
        """A hint on what is going on, or on the tool in use. Without one, the page has its own."""
        session = self.session
        if session.scan is None:
            return (
                ""
                if self.masks.chosen
                else "Drop a CT scan on the window, or try File > Open Sample > FAITH > Demo scan with seeds."
            )
        if session.overview is None:
            return "Looking at the scan…" if session.training else ""
        if (done := self.clean_up.basins_done) is not None and self.part_surface.is_on:
            return f"Preparing the surface… {done:.0%}"
        if self.part_surface.is_meshing:
            return "Meshing…"
        if session.training and (session.cold or not self._quick_fit.isActive()):
            return "Learning from your seeds…" + (" The first time takes longest." if session.cold else "")
        if self.tools.armed:
            return self.tools.armed.hint
        if (armed := self.seed_layers.armed) in OBJECT_KINDS:
            return _OBJECT_HINTS[armed]
        if armed and not session.own_seeds:
            fault = "misses" if armed == "include" else "should not hold"
            return (
                f"Click on something that the mask {fault}, or drag along it. To pan, hold Space or the right button."
            )
        return ""

    @property
    def unsaved(self) -> list[ImageLayer]:
        """The open scans whose work has changed since it was saved."""
        return [layer for layer in self.chooser.candidates if layer in _HISTORIES and is_unsaved(_HISTORIES[layer])]

    def put_tools_away(self) -> None:
        self.tools.arm(None)
        self.notices.clear("seeds")
        if armed := self.seed_layers.armed:
            self.seed_layers.arm(armed)

    def close(self) -> None:
        """Stop all work but saving, and let go of the viewer. Seeds and results stay; previews go."""
        if self.closed:
            return
        self.closed = True
        self.closing.emit()
        self.blockSignals(True)
        for saver in (self.saver, self.autosaver):
            saver.jobs.close(finish=True)
        self.session.close()
        for part in (self.loader, self.holes):
            part.jobs.close()
        self.viewer.dims.events.ndisplay.disconnect(self._on_view)
        tools = self.tools, self.parts_preview, self.part_surface, self.marks, self.orientation, self.three_slices
        for tool in (*tools, self.surfaces):
            tool.close()
        sources = self.long_jobs, self.clean_up, self.chooser, self._shortcuts, self.navigator
        layers = self.seed_layers, self.preview, self.confinement, self.trial, self.results, self.surface
        for closed in (*sources, *layers, self.subjects.box, self.numbers, self.thickness, self.hidden_layers):
            closed.close()
        for timer in self.findChildren(QTimer):
            timer.stop()

    def withdraw(self) -> None:
        """Close, and remove our temporary layers, when the dock is closed but the viewer is not."""
        if not self.closed:
            if compat.is_open(self.viewer):
                self.part_surface.set_on(False)
                self.withdrawn.emit()
            self.close()
            if compat.is_open(self.viewer):
                self.view.close()
                self.preview.clear()
                boxes = self.confinement.shapes, self.trial.shapes, self.subjects.box.shapes
                for own in (self.navigator.ring, *boxes, self.marks.own):
                    own.remove()
                self.numbers.region_layer.remove()

    def _on_layers(self) -> None:
        if not compat.is_open(self.viewer):
            self.close()
            return
        chooser, session = self.chooser, self.session
        if chooser.image_id != self._image_id:
            self._image_id, self._scan = chooser.image_id, chooser.scan
            self._switch()
            return
        self.seed_layers.notice_deletions()
        self.part_surface.notice_deletion()
        self.confinement.follow()
        self.trial.follow()
        self.subjects.box.follow()
        if chooser.scan is not self._scan:
            self._scan = chooser.scan
            session.open(chooser.scan, session.history)
            self.seed_layers.attach()
            self.results.follow()
            self.marks.follow()
            if chooser.placement:
                self.preview.follow(chooser.placement)
            self.showing.preview()
        if (adopted := self.seed_layers.adopt()).points:
            session.set_seeds(session.seeds.merged(adopted))
        self.seed_layers.catch_up()

    def _switch(self) -> None:
        """Switch to the chosen layer, which has its own seeds and settings."""
        scan = self.chooser.scan
        image = self.chooser.image if scan else None
        history = None if image is None else _HISTORIES.get(image)
        is_new = history is None
        history = history or History(new_project(None if image is None else image.metadata.get("faith_threshold")))
        if image is not None:
            _HISTORIES[image] = history
        project, material = history.present, history.present.materials[history.present.current]
        self.preview.clear()
        self.navigator.ring.remove()
        self.tools.arm(None)
        self.part_surface.set_on(False)
        if self.surface.is_in_sight and image is not None:
            self.viewer.dims.ndisplay = 2
        self.marks.own.remove()
        self.marks.show((), is_wanted=False)
        self.trial.show(project.choices.trial)
        self.subjects.box.clear()
        self.confinement.show(material.settings.boxes)
        history.present = project.with_material(material.edited(seeds=material.seeds.merged(self.seed_layers.adopt())))
        if is_new and image is not None and image.source.sample and history.present.has_clicks:
            history.saved = history.present  # a sample's own seeds are no work of the user's
        self.session.open(scan, history)
        self.loader.forget()
        self.loader.tell_of(scan)
        self.autosaver.open(scan, is_new=is_new)
        self.seed_layers.attach()
        self.runner.forget()
        self._other_scans.put_aside()
        self.masks.forget_the_choice()
        if image is not None:
            self.results.hide()
            self.surface.remove()
            self.navigator.go_to_scan(sample=is_new and bool(image.source.sample))

    def _on_parts(self) -> None:
        self.surfaces.show_again() if self.surfaces.is_shown else self.showing.preview()

    def _on_tool(self) -> None:
        if self.seed_layers.armed in KINDS:
            self.session.models.prepare(self.session.material)
        self.tools.give_way()
        self._compose()

    def _on_canvas_tool(self) -> None:
        if self.tools.armed and self.tools.name != THREE_POINTS:
            self.showing.preview()
        self._on_view()
        self._on_session()

    def _on_view(self, _: object = None) -> None:
        """Show the parts' own surface to a tool that clicks on them in 3D view."""
        if self.viewer.dims.ndisplay == 3 and self.parts.wanted and self.session.scan and not self.session.scan.flat:
            self.part_surface.set_on(True)

    def _on_surface(self) -> None:
        """Put a tool for parts away for a finished mask's surface, which would not show what its clicks do."""
        if self.viewer.dims.ndisplay == 3 and self.parts.wanted and not self.part_surface.is_on:
            self.tools.arm(None)

    def _on_part_surface(self) -> None:
        if self.part_surface.is_shown and (marks := self.marks.own.layer) is not None and not marks.visible:
            marks.visible = True
        self._on_session()
        if self.part_surface.is_shown:
            self.marks.catch_up()

    def _on_session(self) -> None:
        chooser, session = self.chooser, self.session
        chooser.in_use = session.project.has_clicks
        if session.training != self._was_training:
            self._was_training = session.training
            self._quick_fit.start(_QUICK_FIT_MS) if session.training else self._quick_fit.stop()
        if session.overview and session.overview.is_mask and chooser.image is not None:
            chooser.image.metadata[MASK_TAG] = True
        self.clean_up.follow(
            self.runner.region,
            self.parts.wanted | {self.parts.inside} if self.part_surface.is_on else self.parts.wanted,
        )
        self._compose()
        self._mark_results()
        for layer, boxes in ((self.confinement, session.settings.boxes), (self.trial, session.project.choices.trial)):
            if boxes != layer.boxes:
                layer.show(boxes)

    def _compose(self) -> None:
        chooser, session, project = self.chooser, self.session, self.session.project
        self.parts_preview.follow()
        self.part_surface.follow(self._subject())
        # A frame in 3D view can be slow, so one shows both a click and its effect.
        if not (self.part_surface.is_shown and (self.parts_preview.is_working or self.part_surface.is_working)):
            marks = [*self.parts.marks(), *((point, None) for point in self.orientation.points)]
            self.marks.show(marks, is_wanted=bool(self.parts.wanted))
        shown = [one for one in map(self._shown, project.materials) if one]
        if session.scan and len(shown) == len(project.materials) and chooser.placement and chooser.image is not None:
            composition = Composition(tuple(shown), project.current)
            self.preview.show(
                chooser.image, chooser.placement, session.scan, composition, waits=self.part_surface.is_shown
            )
        elif session.training or self.part_surface.is_shown:
            self.preview.pause()
        else:
            self.preview.clear()

    def _shown(self, material: Material) -> ShownMaterial | None:
        scan, model = self.session.scan, self.session.models[material].shown
        if scan is None or model is None:
            return None
        edits = first_edits(for_run(material, scan, whole(scan.volume.shape)).steps)
        shown = ShownMaterial(model, material.colour, self.clean_up.effect_on(material), edits)
        if self.preview.before or self.seed_layers.armed in KINDS:  # the colours of parts would hide what seeds do
            return shown
        return shown._replace(parts=self.parts_preview.of(material), hidden=self.parts.hidden(material))

    def _subject(self) -> Subject | None:
        """Return what the parts' surface is to show, once all of that is ready."""
        material = self.session.material
        effect, basins = self.clean_up.effect_on(material), self.clean_up.basins_of(material).get(self.parts.inside)
        if effect is None or basins is None or self.parts_preview.is_working:
            return None
        return Subject(
            effect, basins, material.colour, self.parts_preview.of(material), self.parts.hidden(material), self._crop
        )

    def _align(self) -> None:
        if (placement := self.chooser.placement) and self.chooser.image in self.viewer.layers and not self.chooser.busy:
            for layer in self.viewer.layers:
                if OUTPUT_TAG in layer.metadata and isinstance(layer, Image | Labels):
                    placement.align(layer, self.viewer.dims)

    def _on_crop(self) -> None:
        frame = self.view.frame
        self._crop = frame if frame and frame.is_cropped else None
        self.surfaces.show_again()
        self._compose()

    def _mark_results(self, _: object = None) -> None:
        if self.results.masks and (request := self.runner.request):
            for mask in self.results.masks:
                if mask.result.request.is_for_the_scan_of(request):
                    mark_out_of_date(mask.layer, self.results.is_out_of_date(mask, request))
        self.thickness.follow()
        self.surface.follow()

    def _on_new_mask(self, mask: ShownMask) -> None:
        request = self.runner.request
        self.showing.new_mask(mask, is_current=request is None or mask.result.request.gives_the_mask_of(request))
