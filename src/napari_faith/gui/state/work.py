"""All that the user has done on one layer."""

from dataclasses import dataclass, field

from napari_faith.gui.state.run_choices import RunChoices
from napari_faith.gui.state.seed_history import SeedHistory
from napari_faith.inputs.settings import Settings


@dataclass
class ScanWork:
    """The threshold is automatic until one is `chosen`."""

    settings: Settings = field(default_factory=lambda: Settings(0))
    chosen: bool = False
    history: SeedHistory = field(default_factory=SeedHistory)
    run: RunChoices = field(default_factory=RunChoices)

    @classmethod
    def starting_at(cls, threshold: float | None) -> "ScanWork":
        return cls() if threshold is None else cls(Settings(threshold), chosen=True)
