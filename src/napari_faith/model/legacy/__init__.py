"""This package holds what only guided models of format version 2 need, so that stored ones give their masks as ever.

Nothing here is trained any more, and no number here may change. Only `storage.py` and `core.py` import it.
"""
