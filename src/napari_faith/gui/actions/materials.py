"""The list of materials: add, choose, name, colour, reorder, remove and replace them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from napari_faith.errors import FaithError
from napari_faith.gui.notices import Action, Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.run_choices import RunChoices
from napari_faith.gui.state.seed_history import in_words
from napari_faith.gui.state.work import MOST_MATERIALS, MaterialWork, ScanWork, free_name
from napari_faith.inputs.labels import DEFAULT_NAME, Colour, checked_name
from napari_faith.inputs.settings import Settings

if TYPE_CHECKING:
    from napari_faith.model import ModelCore


class Arrangement(NamedTuple):
    """Materials, with those `models` that need no training."""

    materials: Sequence[MaterialWork]
    current: MaterialWork
    models: "Mapping[MaterialWork, ModelCore]"
    run: RunChoices


class _Removed(NamedTuple):
    work: ScanWork
    place: int
    material: MaterialWork
    models: "Mapping[MaterialWork, ModelCore]"


class MaterialList:
    """Where no material is named, it is the one being edited."""

    def __init__(self, session: Session, notices: Notices) -> None:
        self._session, self._notices = session, notices
        self._removed: list[_Removed] = []

    @property
    def arrangement(self) -> Arrangement:
        work, states = self._session.work, self._session.models
        models = {material: model for material in work.materials if (model := states[material].model)}
        return Arrangement(work.materials, work.current, models, work.run)

    def add(self) -> None:
        work, overview = self._session.work, self._session.overview
        if overview is not None:
            label = work.unused_label()
            settings = Settings(overview.threshold_above(max(m.settings.threshold for m in work.materials)))
            self._insert(len(work.materials), [MaterialWork(label.name, label.colour, settings, chosen=True)], {})

    def choose(self, place: int) -> None:
        work = self._session.work
        if work.materials[place] is not work.current:
            self._session.set_materials(work.materials, work.materials[place])

    def rename(self, name: str, *, is_final: bool = True) -> None:
        """While a name is still being typed, one that will not do is passed over without a word."""
        work = self._session.work
        try:
            if (name := checked_name(name)) in [other.name for other in work.materials if other is not work.current]:
                raise FaithError(f"Another material is already called “{name}”.")
        except FaithError as error:
            if is_final:
                self._notices.fail("seeds", error)
        else:
            self._notices.clear("seeds")
            work.current.name = name
        self._session.amend()

    def recolour(self, colour: Colour) -> None:
        self._session.material.colour = colour
        self._session.set_materials(self._session.work.materials, self._session.material)

    def move(self, by: int) -> None:
        work = self._session.work
        others = [material for material in work.materials if material is not work.current]
        others.insert(max(work.materials.index(work.current) + by, 0), work.current)
        self._session.set_materials(others, work.current)

    def remove(self) -> None:
        work = self._session.work
        place, gone = work.materials.index(work.current), work.current
        if others := [material for material in work.materials if material is not gone]:
            model = self._session.model
            self._removed.append(_Removed(work, place, gone, {gone: model} if model else {}))
            self._session.set_materials(others, others[max(place - 1, 0)])
            self._offer_the_last_removed()

    def replace(self, new: Arrangement, *, way_back: str = "Undo") -> None:
        """If that puts any work aside, a notice leads back to it, or to both together."""
        session, old = self._session, self.arrangement
        is_loss = session.work.has_clicks or len(old.materials) > 1 or old.current.is_more_than_a_threshold
        session.work.run = new.run
        session.set_materials(new.materials, new.current, new.models)

        def go_back() -> None:
            self.replace(old, way_back="Redo" if way_back == "Undo" else "Undo")

        def keep_both() -> None:
            self._notices.clear("materials")
            added = self.arrangement
            session.work.run = old.run
            session.set_materials(old.materials, old.current, old.models)
            self._insert(len(old.materials), [m for m in added.materials if m not in old.materials], added.models)

        self._notices.clear("materials")
        if is_loss:
            actions: list[Action] = [(way_back, go_back), ("Keep both", keep_both)]
            self._notices.post("materials", "This has replaced the work that was open.", *actions)

    def _insert(self, place: int, new: Sequence[MaterialWork], models: "Mapping[MaterialWork, ModelCore]") -> None:
        """Each gets a name and a colour of its own."""
        work = self._session.work
        if len(work.materials) + len(new) > MOST_MATERIALS:
            self._notices.post("seeds", f"The widget takes at most {MOST_MATERIALS} materials.", error=True)
            return
        if [material.name for material in work.materials] == [DEFAULT_NAME]:
            work.current.name += " 1"
        for material in reversed(new):
            label = work.unused_label()
            material.name = free_name(label.name if material.name == DEFAULT_NAME else material.name, work.materials)
            if material.colour in [other.colour for other in work.materials]:
                material.colour = label.colour
            work.materials = [*work.materials[:place], material, *work.materials[place:]]
        own = {material: models[material] for material in new if material in models}
        self._session.set_materials(work.materials, new[0] if new else work.current, own)

    def _offer_the_last_removed(self) -> None:
        self._removed = [removed for removed in self._removed if removed.work is self._session.work]
        self._notices.clear("removed")
        if self._removed:
            material = self._removed[-1].material
            text = f"Removed “{material.name}” with {in_words(material.seeds)}."
            self._notices.post("removed", text, ("Undo", self._bring_back))

    def _bring_back(self) -> None:
        _, place, material, models = self._removed.pop()
        if material not in self._session.work.materials:
            self._insert(place, [material], models)
        self._offer_the_last_removed()
