"""A project is all that the user has decided. Saved work, the autosave and a mask's record are its one document."""

from napari_faith.project.project import Material, Project, RunChoices, Seeds

__all__ = ["Material", "Project", "RunChoices", "Seeds"]
