"""Which preconditioners suit a Jacobian, judged by its grid and its coefficients before any is built."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dto.calculus.terms import Increments, Spline, Timing
from dto.discrete.layout import Layout
from dto.grids.box.tensor import TensorGrid
from dto.indirect.jacobian import Jacobian
from dto.indirect.preconditioners.factorization import Factorization
from dto.indirect.preconditioners.frozen import FrozenInverse
from dto.indirect.preconditioners.modes import ModalInverse, separable
from dto.indirect.preconditioners.pointwise import Inverse, condensed, pivots, sweeps
from dto.linalg import krylov

# Up to how many unknowns a factorization beats any iteration, and is affordable: dense, or sparse by dimension.
_DENSE, _SPARSE = (500, 9_000), {1: (np.inf, np.inf), 2: (5e3, 3e6), 3: (2e3, 1e5), 4: (1e3, 2e4)}
_CHEAP_DENSE, _CHEAP_STEPS = 2000, 50  # a dense factorization of this size, or a sparse one in 2D, costs so many steps
_FEW_STAGES, _ELEMENT = 4, 3000  # a time element with more stages and unknowns is dear to factorize as a whole
_MANY_STAGES = 12  # in a time element: with more, the factors are nearly dense even on short elements in space
_LONG_AXIS = 2000  # nodes, beyond which an axis's dense eigenvectors cost more than they save
_MODAL, _LAST_RESORT = {False: 80, True: 250}, 600  # steps that cost about a factorization, if coupled or not


@dataclass(frozen=True)
class Preconditioner:
    name: str
    build: Callable[[Jacobian, Mapping[str, float]], Inverse]
    """From a Jacobian, and the typical curvature of each control and constraint, to an approximate inverse."""
    patience: int
    """The GMRES steps after which the next preconditioner is tried."""
    hasty: bool = False
    """Whether that happens as soon as the pace shows that they will not suffice."""


EXACT = Preconditioner("factors", lambda jacobian, _: Factorization(jacobian), 20)  # the steps mend its weak pivots
Choice = Callable[[Jacobian], Sequence[Preconditioner]]


def _modal(jacobian: Jacobian, curvature: Mapping[str, float]) -> Inverse:
    diagonal = pivots(jacobian, curvature)
    return condensed(jacobian, diagonal, ModalInverse(jacobian, diagonal))


def _swept(jacobian: Jacobian, curvature: Mapping[str, float]) -> Inverse:
    inner = sweeps(jacobian, _one_way) if jacobian.coupled else _one_way(jacobian)
    return condensed(jacobian, pivots(jacobian, curvature), inner) if jacobian.coupled else inner


def _one_way(jacobian: Jacobian) -> Inverse:
    """For the states or the adjoints alone."""
    return FrozenInverse(jacobian) if _freezes(jacobian.system.layout) else Factorization(jacobian)


def _freezes(layout: Layout) -> bool:
    """Whether an element in time has so many stages that factorizing them together would cost too much."""
    stages = layout.time_grid.width if layout.time_grid else 1
    return stages > _FEW_STAGES and len(layout.form.states) * len(layout.grid.weights) * stages > _ELEMENT


def _is_irregular(jacobian: Jacobian) -> bool:
    """Whether it lacks the structure that the cheaper preconditioners rely on.

    A constraint that is active at points or at moments breaks that, and so do a control's rate and a free horizon.
    """
    variables, moving = jacobian.system.variables, jacobian.system.layout.form.moving
    controls, multipliers = ([variables[key] for key in jacobian.role(role)] for role in ("control", "multiplier"))
    return (
        any(each.time_basis in (Timing.CONTINUOUS, Spline(continuous=True)) for each in controls)
        or any(each.support or isinstance(each.time_basis, Timing | Spline | Increments) for each in multipliers)
        or any(control in moving for control in controls)
    )


def suitable(jacobian: Jacobian) -> list[Preconditioner]:
    """The preconditioners to try, the cheapest first."""
    layout, coupled = jacobian.system.layout, jacobian.coupled
    time_grid, size = layout.time_grid, sum(jacobian.point[key].size for key in jacobian.role("state", "adjoint"))
    # What elimination sees: a state or an adjoint alone is marched in time.
    size = size * time_grid.width // time_grid.size if time_grid and not coupled else size
    dimension = layout.form.domain.dimension + bool(coupled and time_grid)
    small, feasible = _DENSE if layout.spectral else _SPARSE[max(dimension, 1)]
    fills = layout.spectral or (time_grid is not None and time_grid.width > _MANY_STAGES)
    small = min(small, _DENSE[0]) if fills else small
    if layout.spectral and coupled and time_grid:  # each dense element in time fills only its two neighbours
        size = round(size * min(1, 3 * time_grid.width / time_grid.size) ** 0.5)
    exact = [EXACT] if size <= feasible and (coupled or not _freezes(layout)) else []
    factors = (len(layout.form.states) * len(layout.grid.weights)) ** 2 * (time_grid.size if time_grid else 1)
    swept = (
        []
        if layout.spectral and factors > krylov.MEMORY
        else [Preconditioner("forward and backward", _swept, _LAST_RESORT)]
    )
    if size <= small or (exact and _is_irregular(jacobian)):
        return [EXACT]
    if not layout.form.diffusive and dimension <= 2:
        return exact or swept or [EXACT]
    if not (isinstance(layout.grid, TensorGrid) and layout.form.diffusive) or max(layout.grid.shape) > _LONG_AXIS:
        return swept + exact if coupled and time_grid else exact or swept or [EXACT]
    local = not layout.form.kernels
    if exact and (size <= _CHEAP_DENSE if fills else dimension <= 2 and local):
        return [Preconditioner("modes", _modal, _CHEAP_STEPS, hasty=True), EXACT] if separable(jacobian) else exact
    return [Preconditioner("modes", _modal, _MODAL[coupled] if exact or swept else _LAST_RESORT), *(exact or swept)]
