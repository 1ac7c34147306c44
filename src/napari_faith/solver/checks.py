"""These checks refuse input that the solver cannot take."""

import numpy as np
from numpy.typing import ArrayLike

from napari_faith.errors import FaithError
from napari_faith.inputs.values import positive
from napari_faith.typing import Doubles

# Squares, and sums of squares, of smaller numbers cannot overflow.
_LARGEST = 1e100


def data_term(F: ArrayLike, targets: ArrayLike) -> tuple[Doubles, Doubles]:
    F, targets = finite("F", F), finite("targets", targets)
    if F.ndim != 2 or 0 in F.shape:
        raise FaithError(f"F must be a matrix with at least one row and column, but its shape is {F.shape}.")
    if targets.shape != (len(F),):
        raise FaithError(f"targets needs one number per row of F ({len(F)}), but has shape {targets.shape}.")
    return F, targets


def polytope(C: ArrayLike, b: ArrayLike, columns: int) -> tuple[Doubles, Doubles]:
    """Return C and b checked, less the rows that say nothing: those of zeros, and those whose bound is +inf."""
    C, b = finite("C", C), _real("b", b)
    if C.size == 0 and b.size == 0:
        return np.empty((0, columns)), np.empty(0)
    if C.ndim != 2 or C.shape[1] != columns:
        raise FaithError(f"C must be a matrix with {columns} columns, but its shape is {C.shape}.")
    if b.shape != (len(C),):
        raise FaithError(f"b needs one number per row of C ({len(C)}), but has shape {b.shape}.")
    if not (b > -_LARGEST).all():
        raise FaithError("b holds NaN or -inf. Give finite bounds, or +inf for no bound.")
    blank = ~C.any(axis=1)
    if (b[blank] < 0).any():
        raise infeasible()
    keep = ~blank & (b < _LARGEST)
    return C[keep], b[keep]


def strength(lam: object) -> float:
    value = positive("λ (lam)", lam)
    if not 1 / _LARGEST < value < _LARGEST:
        raise FaithError(f"λ (lam) must lie between {1 / _LARGEST:g} and {_LARGEST:g}, not {value:g}.")
    return value


def infeasible() -> FaithError:
    return FaithError("The constraints contradict each other: no β satisfies Cβ ≤ b. Loosen b or drop rows.")


def finite(name: str, values: ArrayLike) -> Doubles:
    array = _real(name, values)
    if not (np.abs(array) < _LARGEST).all():
        raise FaithError(f"{name} holds NaN, infinity or a value beyond ±{_LARGEST:g}. Remove or rescale it.")
    return array


def _real(name: str, values: ArrayLike) -> Doubles:
    try:
        if not np.iscomplexobj(values):
            return np.array(values, np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        pass
    raise FaithError(f"{name} must be a rectangular array of real numbers.")
