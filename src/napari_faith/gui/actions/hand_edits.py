"""Paint on a finished mask is offered for saving, and asked about before a new run leaves it behind."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from qtpy.QtCore import QObject

from napari_faith.gui.actions.long_jobs import LongJobs
from napari_faith.gui.layers.placement import Placement
from napari_faith.gui.layers.result_layers import ResultLayers, ShownMask
from napari_faith.gui.notices import Notices
from napari_faith.gui.state.file_names import tagged
from napari_faith.gui.state.jobs import JobProgress
from napari_faith.gui.state.runs import FinishedMask, RunRequest
from napari_faith.gui.state.work import counted


class PaintCarryOver(NamedTuple):
    """The user's decision on a painted `mask` that the next one replaces: whether that takes over its edits."""

    mask: ShownMask | None = None
    is_carried_over: bool = False
    #: How often it had been painted on when the user decided.
    strokes: int = 0


class HandEdits(QObject):
    def __init__(self, parent: QObject, results: ResultLayers, long_jobs: LongJobs, notices: Notices) -> None:
        super().__init__(parent)
        self._results, self._long_jobs, self._notices = results, long_jobs, notices
        self._offered: object = None
        results.painted.connect(self._offer_to_save)
        self._offer_to_save()

    def ask(self, request: RunRequest, go_on: Callable[[PaintCarryOver], None]) -> None:
        """Ask what becomes of any paint on the last mask of this scan. If there is none, call `go_on` at once."""
        own = [mask for mask in self._results.masks if mask.result.request.is_for_the_scan_of(request)]
        painted = [mask for mask in own if mask.paint.is_unsaved or (mask.paint.strokes and mask == own[-1])]
        painted = [mask for mask in painted if len(mask.result.edits().values)]  # it may have been undone
        if not painted or request.is_trial:
            go_on(PaintCarryOver())
            return
        mask = painted[-1]
        keep = "Carry it over", partial(go_on, PaintCarryOver(mask, True, mask.paint.strokes))
        if mask.paint.is_unsaved:
            save = "Save a copy first", partial(self._save, mask, partial(go_on, PaintCarryOver()))
            actions = [keep, save, ("Discard it", partial(go_on, PaintCarryOver(mask, False, mask.paint.strokes)))]
        else:
            actions = [keep, ("Go on without it", partial(go_on, PaintCarryOver()))]
        self._notices.post("run", f"The new mask will not have what you painted on “{mask.layer.name}”.", *actions)

    def show(self, result: FinishedMask, placement: Placement, carry_over: PaintCarryOver) -> None:
        """Show a new mask in place of the old, whose layer stays if it has paint that would otherwise be lost."""
        old, lost = carry_over.mask, 0
        if old and carry_over.is_carried_over:
            lost = result.apply_edits(old.result.edits(), old.result.legend)
        elif old and old.paint.strokes != carry_over.strokes:
            old = None
        shown = self._results.show(result, placement, in_place_of=None if lost else old)
        if old and lost:
            text = f"{counted(lost, 'painted voxel')} found no place in the new mask. They stay on “{old.layer.name}”."
            self._notices.post("files", text, error=True)
        if carry_over.is_carried_over and result.unpainted:
            shown.paint.add_stroke()
        self._offer_to_save()

    def _offer_to_save(self) -> None:
        unsaved = [mask for mask in self._results.masks if mask.paint.is_unsaved]
        if not unsaved:
            self._notices.clear("paint")
        elif (state := [(mask.paint, mask.paint.strokes) for mask in unsaved]) != self._offered:
            self._offered, action = state, ("Save a copy", partial(self._save, unsaved[-1]))
            self._notices.post("paint", "What you painted is not in the file.", action)

    def _save(self, mask: ShownMask, then: Callable[[], None] | None = None) -> None:
        result, strokes = mask.result, mask.paint.strokes

        def save(progress: JobProgress, overwrite: bool) -> str:
            from napari_faith.run.api import save_edited

            output = tagged(result.path, "painted")
            report = save_edited(result.mask, result.record, output, progress=progress, overwrite=overwrite)
            return f"Wrote {report.output}"

        def saved(text: str) -> None:
            mask.paint.saved_strokes = strokes
            self._offer_to_save()
            self._notices.post("files", text)
            if then:
                then()

        self._long_jobs.start("Saving", save, saved)
