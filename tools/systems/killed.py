"""The `faith` command, killed outright just before it notes its second finished block."""

import itertools
import sys

import psutil

from napari_faith.cli import main

if __name__ == "__main__":
    notes = itertools.count(1)

    def watch(event: str, details: tuple[object, ...]) -> None:
        if event == "open" and str(details[0]).endswith(".journal") and next(notes) == 2:
            psutil.Process().kill()

    sys.addaudithook(watch)
    main()
