"""The list of materials: add, choose, name, colour, reorder and remove them."""

from napari_faith.errors import FaithError
from napari_faith.gui.notices import Notices
from napari_faith.gui.session import Session
from napari_faith.gui.state.seed_history import counted
from napari_faith.gui.state.work import MOST_MATERIALS, MaterialWork
from napari_faith.inputs.labels import DEFAULT_NAME, Colour, checked_name
from napari_faith.inputs.settings import Settings


class MaterialList:
    """All but `add` and `choose` act on the material being edited."""

    def __init__(self, session: Session, notices: Notices) -> None:
        self._session, self._notices = session, notices

    def add(self) -> None:
        work, overview = self._session.work, self._session.overview
        if overview is None:
            return
        if len(work.materials) >= MOST_MATERIALS:
            self._notices.post("materials", f"The widget takes at most {MOST_MATERIALS} materials.", error=True)
            return
        if [material.name for material in work.materials] == [DEFAULT_NAME]:
            work.current.name += " 1"
        label = work.unused_label()
        settings = Settings(overview.threshold_above(max(m.settings.threshold for m in work.materials)))
        new = MaterialWork(label.name, label.colour, settings, chosen=True)
        self._session.set_materials([*work.materials, new], new)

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
        gone, place, model = work.current, work.materials.index(work.current), self._session.model
        if others := [material for material in work.materials if material is not gone]:

            def undo() -> None:
                self._notices.clear("materials")
                materials = [*work.materials[:place], gone, *work.materials[place:]]
                self._session.set_materials(materials, gone, {gone: model} if model else {})

            self._session.set_materials(others, others[max(place - 1, 0)])
            text = f"Removed “{gone.name}” with {counted(len(gone.seeds), 'seed')}."
            self._notices.post("materials", text, ("Undo", undo))
