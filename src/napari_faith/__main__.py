"""`python -m napari_faith` is the `faith` command."""

import sys

from napari_faith.cli import main

if __name__ == "__main__":
    sys.exit(main())
