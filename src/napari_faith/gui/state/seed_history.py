"""The user's seeds, and their undo history."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from napari_faith.gui.state.scan import Point
from napari_faith.inputs.points import KINDS

_UNDO_STEPS = 500


@dataclass(frozen=True)
class Seeds:
    include: tuple[Point, ...] = ()
    exclude: tuple[Point, ...] = ()

    def __len__(self) -> int:
        return len(self.include) + len(self.exclude)

    def of(self, kind: str) -> tuple[Point, ...]:
        return self.include if kind == "include" else self.exclude

    def where(self, keep: Callable[[Point], bool]) -> "Seeds":
        return Seeds(tuple(filter(keep, self.include)), tuple(filter(keep, self.exclude)))

    def replaced(self, kind: str, points: tuple[Point, ...]) -> "Seeds":
        """A voxel holds one seed, so a click on a seed of the other kind changes the user's mind."""
        own = dict.fromkeys(points)
        return replace(self.where(lambda point: point not in own), **{kind: tuple(own)})

    def moved(self, targets: Mapping[Point, Point]) -> "Seeds":
        """With some include seeds in other places."""
        return self.replaced("include", tuple(targets.get(point, point) for point in self.include))

    def merged(self, other: "Seeds") -> "Seeds":
        return Seeds(*(tuple(dict.fromkeys(self.of(kind) + other.of(kind))) for kind in KINDS))


class SeedHistory:
    """napari's points layers have no undo of their own."""

    def __init__(self) -> None:
        self.seeds = Seeds()
        self.past: deque[Seeds] = deque(maxlen=_UNDO_STEPS)
        self.future: list[Seeds] = []

    def record(self, seeds: Seeds) -> bool:
        """Each of these methods returns whether the seeds changed."""
        if seeds == self.seeds:
            return False
        self.past.append(self.seeds)
        self.future.clear()
        self.seeds = seeds
        return True

    def undo(self) -> bool:
        if not self.past:
            return False
        self.future.append(self.seeds)
        self.seeds = self.past.pop()
        return True

    def redo(self) -> bool:
        if not self.future:
            return False
        self.past.append(self.seeds)
        self.seeds = self.future.pop()
        return True


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
