"""The linear solver for large grids. It holds a few trajectories and a few inverses in space."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import Enum, auto
from functools import partial

import numpy as np

from dto.calculus.terms import Timing
from dto.choices import note_choice
from dto.discrete.lean.system import LeanSystem
from dto.discrete.system import System, Values
from dto.grids.elements.grid import ElementGrid
from dto.indirect.jacobian import Jacobian
from dto.indirect.krylov import LinearSolver
from dto.indirect.preconditioners.choice import suitable
from dto.indirect.sweeping.elimination import Elimination
from dto.indirect.sweeping.feedback import gains
from dto.indirect.sweeping.sweep import Blocks, Sweep, Sweeper
from dto.linalg import krylov
from dto.linalg.factorization import Singular
from dto.linalg.maps import Array
from dto.linalg.packing import Packing

STEADY_NODES = {1: np.inf, 2: 10_000, 3: 2_000}
"""By dimension, the nodes from which two systems in space beat the factors of a steady optimality system."""
MOST_STAGES = 8
"""In one element. Beyond these the eigenvectors of a scheme are too close to parallel."""
_MODAL_TIMES = 40  # up to here, finite differences have a faster solver in the modes of their box
_BASIS, _SHORTEST = 4e7, (30, 10)  # the numbers in a Krylov basis; its least length on the controls, and on all
_PATIENCE = 600, 60  # Krylov steps on the controls, and on all unknowns
_NEGLIGIBLE, _ROUGHEST = 0.01, 0.1  # of `atol`, a solution that needs no steps; and the least gain of a solve
_COLD = 100  # a change of so many times an unknown's size shows that it starts from nothing
_GENERAL = 2_000_000  # unknowns, beyond which the general solver's matrices would not fit


class Effort(Enum):
    """How the elements are solved. Each is tried when the one before has failed."""

    KEPT = auto()  # by one application of an inverse that may be approximate
    ITERATED = auto()  # to rounding, by GMRES with that inverse
    FACTORIZED = auto()  # likewise, without multigrid
    GENERAL = auto()  # not at all: the general solver takes over


def sweeps_pay(system: System, keys: tuple[str, ...]) -> bool:
    """Whether some unknowns' systems suit `SweepingSolver`, and are large enough for it."""
    layout, variables = system.layout, [system.variables[key] for key in keys]
    fields = [each for each in variables if each.role in ("state", "adjoint")]
    # A constraint that is active at points breaks the structure, and a state that is constant in time the sweep.
    if not isinstance(system, LeanSystem) or not fields:
        return False
    if any(each.role == "multiplier" and each.support is not None for each in variables):
        return False
    elements, dimension = isinstance(layout.grid, ElementGrid), layout.form.domain.dimension
    if layout.time_grid is None:
        return elements and len(layout.grid.weights) >= STEADY_NODES[dimension]
    marches = all(each.time_basis in (Timing.NODES, Timing.STAGES) for each in fields)
    return marches and layout.time_grid.width <= MOST_STAGES and (elements or layout.time_grid.size > _MODAL_TIMES)


class SweepingSolver(LinearSolver):
    """GMRES on the controls where the sweeps are exact, and else on all unknowns, with the sweeps to precondition.

    `signs` are those of the states' own operators.
    """

    def __init__(self, curvature: Mapping[str, float], tick: Callable[[], None], signs: Mapping[str, float]) -> None:
        super().__init__(curvature, tick, suitable)
        self._signs, self.effort = signs, Effort.KEPT
        self._sweepers: dict[tuple[str, ...], Sweeper] = {}

    def __call__(
        self, jacobian: Jacobian, rows: Values, sizes: Mapping[str, float], rtol: float, atol: float = 0.0
    ) -> Values:
        if self.effort is Effort.GENERAL:
            return super().__call__(jacobian, rows, sizes, rtol, atol)
        if not all(np.isfinite(each).all() for each in rows.values()):
            raise Singular
        if atol and not (jacobian.coupled or jacobian.damping) and not any(each.any() for each in rows.values()):
            return {key: np.zeros_like(each) for key, each in rows.items()}
        for effort in [each for each in Effort if self.effort.value <= each.value < Effort.GENERAL.value]:
            if effort is Effort.FACTORIZED and self.effort is not effort:
                if not any(each.spatial.cycles for each in self._sweepers.values()):
                    break
                self._sweepers = {}
            try:
                with np.errstate(all="ignore"):
                    solution = self._attempt(jacobian, rows, sizes, rtol, atol, effort)
            except Singular:
                note_choice("linear solve", f"{effort.name.lower()} sweeps", failed=True)
                if self._was_exact and effort is Effort.KEPT:  # more effort would give the same sweeps
                    break
                continue
            self.effort = effort
            note_choice("linear solve", f"{effort.name.lower()} sweeps")
            return solution
        self._inverse, self._sweepers = None, {}
        if sum(each.size for each in rows.values()) > _GENERAL:
            raise Singular
        solution = super().__call__(jacobian, rows, sizes, rtol, atol)
        self.effort = Effort.GENERAL
        return solution

    def _attempt(
        self, jacobian: Jacobian, rows: Values, sizes: Mapping[str, float], rtol: float, atol: float, effort: Effort
    ) -> Values:
        self._inverse, self._was_exact = None, False  # the old matrices go before the new ones come
        loops = gains(jacobian, self._curvature, self._signs) if jacobian.coupled else []
        sweep = partial(self._sweep, jacobian.system, sizes, effort)
        self._inverse = elimination = Elimination(jacobian, loops, self._curvature, sweep)
        self._was_exact = elimination.exact
        if elimination.exact:
            return self._on_controls(elimination, rows, sizes, rtol, atol)
        # In v = u − Ky a change of the state counts K-fold, and only in those units is the inverse a good one.
        units = dict(sizes)
        for gain in loops:
            units[gain.control] = max(units[gain.control], gain.largest * sizes[gain.state])
        atol *= min(sizes[key] / units[key] for key in rows)
        return self._krylov(lambda change: elimination(jacobian(change)), elimination(rows), units, rtol, atol, 1)

    def _sweep(
        self, system: System, sizes: Mapping[str, float], effort: Effort, keys: tuple[str, ...], blocks: Blocks
    ) -> Sweep:
        if keys not in self._sweepers:
            self._sweepers[keys] = Sweeper(system, keys, self._tick, direct=effort is Effort.FACTORIZED)
        return Sweep(self._sweepers[keys], blocks, sizes, strict=effort is not Effort.KEPT)

    def _on_controls(
        self, elimination: Elimination, rows: Values, sizes: Mapping[str, float], rtol: float, atol: float
    ) -> Values:
        change, left = elimination.respond(rows, {})
        if not elimination.local:
            return change
        last: list[tuple[Values, Values]] = []

        def product(local: Values) -> Values:
            last.clear()
            response, rest = elimination.respond({}, local)
            last.append((local, response))
            return {key: np.negative(each, out=each) for key, each in elimination.corrections(rest).items()}

        local = self._krylov(product, elimination.corrections(left), sizes, rtol, atol, 0)
        # GMRES ends by checking its solution, so the response to that is mostly at hand.
        known = last and all(np.array_equal(each, last[0][0][key]) for key, each in local.items())
        response = last[0][1] if known else elimination.respond({}, local)[0]
        return {key: each + change[key] if key in change else each for key, each in response.items()}

    def _krylov(
        self,
        product: Callable[[Values], Values],
        first: Values,
        sizes: Mapping[str, float],
        rtol: float,
        atol: float,
        whole: int,
    ) -> Values:
        """Solve product(x) = first, in which the inverse has been applied already, so that sizes can scale it."""
        shares = _shares(first, sizes)
        if not np.isfinite(list(shares.values())).all():
            raise Singular
        if (size := float(np.linalg.norm(list(shares.values())))) <= _NEGLIGIBLE * atol:
            return first
        if whole and max(shares.values()) > _COLD > 1 > min(shares.values()):
            # At a cold start some unknowns have no change yet, and so no size to measure their errors by.
            shares = {key: max(shares[key], each) for key, each in _shares(product(first), sizes).items()}
        units = {key: sizes[key] * max(1.0, shares[key]) * np.sqrt(first[key].size) for key in first}
        packing = Packing({key: each.shape for key, each in first.items()}, units)
        rhs, restart = packing.pack(first), int(max(_SHORTEST[whole], _BASIS // packing.size))
        first.clear()

        rtol, residuals = min(_ROUGHEST, max(rtol, atol / size)), [np.inf]

        def packed(vector: Array) -> Array:
            if whole and residuals[-1] <= rtol:  # GMRES would check its solution, which Newton's next step does anyway
                return rhs
            return packing.pack(product(packing.unpack(vector)))

        def count(residual: float) -> None:
            self.steps += 1
            residuals.append(residual)

        return packing.unpack(krylov.solve(packed, rhs, rtol, _PATIENCE[whole], watch=count, restart=restart))


def _shares(change: Values, sizes: Mapping[str, float]) -> dict[str, float]:
    return {key: float(np.sqrt(np.vdot(each, each) / each.size)) / sizes[key] for key, each in change.items()}
