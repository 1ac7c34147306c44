"""Which blocks of a stage are done."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from napari_faith.run.blocks.stages import Tally


class Journal:
    """A text file that only grows, by a line for each block once all its files are written."""

    def __init__(self, path: Path, blocks: int) -> None:
        self._path = path
        self.done = np.zeros(blocks, np.bool_)
        self._tallies = np.zeros((blocks, len(Tally._fields)), np.int64)
        if path.exists():
            with path.open("rb") as lines:
                for line in lines:
                    self._replay(line)

    def _replay(self, line: bytes) -> None:
        *words, end = line.split() or [b""]
        # A line that a kill or a full disk cut short lacks its full stop.
        if end == b"." and len(words) == 1 + len(Tally._fields) and all(word.isdigit() for word in words):
            index, *tally = map(int, words)
            if index < len(self.done) and max(tally) < 2**63:
                self.done[index], self._tallies[index] = True, tally

    def add(self, index: int, tally: Tally) -> None:
        with self._path.open("ab") as file:
            file.write(f"\n{index} {' '.join(map(str, tally))} .".encode())
        self.done[index], self._tallies[index] = True, tally

    def blocks(self, *, done: bool) -> Iterator[int]:
        return map(int, np.flatnonzero(self.done == done))

    def tally(self, index: int) -> Tally:
        return Tally(*self._tallies[index].tolist())

    def total(self) -> Tally:
        kept, added, removed, checksum, stored = self._tallies.sum(axis=0).tolist()
        return Tally(kept, added, removed, checksum % 2**63, stored)
