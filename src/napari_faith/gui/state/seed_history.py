"""The user's seeds, and their undo history."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from napari_faith.gui.state.scan import Point
from napari_faith.inputs.points import KINDS

#: Clicks on whole objects, which belong to the clean-up and teach the model nothing.
OBJECT_KINDS = ("keep", "drop")
CLICKS = KINDS + OBJECT_KINDS

_UNDO_STEPS = 500


@dataclass(frozen=True)
class Seeds:
    """With the clicks on objects, which are placed and undone in the same way. Its length counts only seeds."""

    include: tuple[Point, ...] = ()
    exclude: tuple[Point, ...] = ()
    keep: tuple[Point, ...] = ()
    drop: tuple[Point, ...] = ()

    def __len__(self) -> int:
        return len(self.include) + len(self.exclude)

    @property
    def points(self) -> tuple[Point, ...]:
        return self.include + self.exclude + self.keep + self.drop

    def of(self, kind: str) -> tuple[Point, ...]:
        points: tuple[Point, ...] = getattr(self, kind)
        return points

    def where(self, is_wanted: Callable[[Point], bool]) -> "Seeds":
        return Seeds(*(tuple(filter(is_wanted, self.of(kind))) for kind in CLICKS))

    def without(self, kind: str, point: Point) -> "Seeds":
        return self.replaced(kind, tuple(other for other in self.of(kind) if other != point))

    def replaced(self, kind: str, points: tuple[Point, ...]) -> "Seeds":
        """A click on a voxel that holds one of the opposite kind changes the user's mind."""
        own, opposite = dict.fromkeys(points), CLICKS[CLICKS.index(kind) ^ 1]
        return replace(self, **{kind: tuple(own), opposite: tuple(p for p in self.of(opposite) if p not in own)})

    def moved(self, targets: Mapping[Point, Point]) -> "Seeds":
        """With some include seeds in other places."""
        return self.replaced("include", tuple(targets.get(point, point) for point in self.include))

    def merged(self, other: "Seeds") -> "Seeds":
        return Seeds(*(tuple(dict.fromkeys(self.of(kind) + other.of(kind))) for kind in CLICKS))


class SeedHistory:
    """napari's points layers have no undo of their own."""

    def __init__(self, seeds: Seeds | None = None) -> None:
        self.seeds = Seeds() if seeds is None else seeds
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


def in_words(*some: Seeds) -> str:
    seeds, objects = sum(map(len, some)), sum(len(one.keep + one.drop) for one in some)
    return counted(seeds, "seed") + (f" and {counted(objects, 'object click')}" if objects else "")
