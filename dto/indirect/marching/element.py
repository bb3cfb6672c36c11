"""The equations of one element in time, solved by Newton's method with a Jacobian that is kept while it serves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dto.indirect.marching.lines import Lines
from dto.indirect.marching.pencil import Pencil, Pencils
from dto.linalg.factorization import Singular, Solve, factorize
from dto.linalg.maps import Array

_SIMPLIFIED_STEPS, _FULL_STEPS = 8, 40
_SLOW = 0.05, 0.4  # a contraction at which a new Jacobian costs less than more iterations; where factors are costly
_OVERHEAD = 2000  # of one evaluation, in entries of a residual


@dataclass(frozen=True, eq=False)
class Tableau:
    """On an element of length h that starts from y₀, the rates at the stages are `rate`·(Y − y₀)/h."""

    rate: Array

    @cached_property
    def modes(self) -> tuple[list[complex], Array, Array]:
        """The eigenvalues, one of each conjugate pair, with the maps to their modes and back to a real part."""
        eigenvalues, vectors = np.linalg.eig(self.rate)
        kept = eigenvalues.imag >= 0
        back = vectors[:, kept] * np.where(eigenvalues[kept].imag > 0, 2, 1)
        return [each if each.imag else each.real for each in eigenvalues[kept]], np.linalg.inv(vectors)[kept], back


@dataclass(frozen=True, eq=False)
class Element:
    tableau: Tableau
    length: float
    times: Array  # at which the data of the stages are read
    start: Array

    def rates(self, stages: Array) -> Array:
        return self.tableau.rate @ (stages - self.start) / self.length


class Newton:
    """Solves one element after another. `sizes` are what the errors of the unknowns are measured against."""

    def __init__(self, lines: Lines, sizes: Array) -> None:
        self.lines, self.sizes, self.kind = lines, sizes, Pencils(lines)
        self.pencil: Pencil | None = None
        self.iterations = 0
        """Those that the last element took."""
        self._solvers: list[Solve] = []
        self._length = 0.0

    def linearize(self, time: float, values: Array, rates: Array) -> Pencil:
        self.kind.work += 4 * (self.lines.size + _OVERHEAD)
        self.pencil, self._solvers = Pencil(self.kind, *self.lines.jacobians(time, values, rates), self.sizes), []
        return self.pencil

    def residual(self, times: Array, values: Array, rates: Array) -> Array:
        self.kind.work += values.size + _OVERHEAD
        return self.lines.residual(times, values, rates)

    def norm(self, change: Array) -> float:
        return float((np.abs(change) / self.sizes).max())

    def damped(self, rows: Array) -> Array:
        """The sizes of (σM + J)⁻¹·rows, for a shift of about the number of stages over the element's length."""
        return np.abs([self._solvers[0](each + 0j if self._complex else each) for each in rows])

    def simplified(self, element: Element, guess: Array, tol: float) -> Array | None:
        """The stages, by one Jacobian for all of them: the kept one, or else a new one. None if neither converges."""
        middle = len(guess) // 2
        for new in (False, True)[self.pencil is None :]:
            if new:
                self.linearize(element.times[middle], guess[middle], element.rates(guess)[middle])
            try:
                stages = self._iterate(element, guess, tol)
            except Singular:
                stages, self._solvers = None, []
            if stages is not None or self.lines.constant:
                return stages
        return None

    def settle(self) -> None:
        """Drop a Jacobian under which the last element converged slowly."""
        if self._contraction > _SLOW[self.kind.costly] and not self.lines.constant:
            self.pencil = None

    def _iterate(self, element: Element, stages: Array, tol: float) -> Array | None:
        assert self.pencil is not None
        shifts, analysis, synthesis = element.tableau.modes
        if not self._solvers or abs(element.length / self._length - 1) > 1e-6:
            self._solvers = []  # the old factors go before the new ones come
            self._solvers = [self.pencil.solver(shift / element.length) for shift in shifts]
            self._length, self._complex = element.length, isinstance(shifts[0], complex)
        exact = self.lines.constant and self.lines.exact and self.pencil.direct
        previous, self._contraction = np.inf, 0.0
        for self.iterations in range(1, _SIMPLIFIED_STEPS + 1):
            modes = analysis @ self.residual(element.times, stages, element.rates(stages))
            if not np.isfinite(modes).all():
                return None
            triples = zip(self._solvers, modes, shifts, strict=True)
            change = (synthesis @ [solve(rows if shift.imag else rows.real) for solve, rows, shift in triples]).real
            stages, size = stages - change, self.norm(change)
            contraction = self._contraction = size / previous
            if not contraction < 0.9:
                return stages if size <= tol else None
            left = size * (contraction / (1 - contraction) if self.iterations > 1 else 1e-6 if exact else 10)
            if left <= tol:
                return stages
            if left * contraction ** (_SIMPLIFIED_STEPS - self.iterations) > tol and self.iterations > 2:
                return None
            previous = size
        return None

    def full(self, element: Element, stages: Array, tol: float) -> Array | None:
        """The stages, for an element that cannot be shortened: by each stage's own Jacobian.

        Where the linearization fails, a pseudo-time term damps the step, and is then withdrawn.
        """
        count, size, damping = len(stages), self.lines.size, 0.0
        self.pencil = None

        def change_for(values: Array, anchor: Array) -> Array:
            rows = np.zeros((count, self.lines.bordered))
            rows[:, :size] = self.residual(element.times, values, element.rates(values))
            rows[:, :size] += damping * inertia[:, :size] * (values - anchor)
            return solve(rows.ravel()).reshape(count, -1)[:, :size]

        for _ in range(_FULL_STEPS):
            pencils = [self.linearize(*each) for each in zip(element.times, stages, element.rates(stages), strict=True)]
            rate = sparse.kron(element.tableau.rate / element.length, sparse.eye_array(self.lines.bordered))
            inertia = np.array([self._inertia(each, element.length) for each in pencils])
            matrix = sparse.block_diag([each.mass for each in pencils]) @ rate
            matrix += sparse.block_diag([each.stiffness for each in pencils])
            self.kind.work += count * size * self.kind.width
            try:
                solve = factorize(sparse.csr_array(matrix + sparse.diags_array(damping * inertia.ravel())))
                trial = stages - (change := change_for(stages, stages))
                moved, left = self.norm(change), self.norm(change_for(trial, stages))
            except Singular:
                moved = left = np.nan
            if not damping and (left <= tol or moved <= tol):
                return trial
            if left < 0.9 * moved or moved <= tol:
                stages, damping = trial, damping if left > max(0.3 * moved, tol) else damping / 4 * (damping > 0.05)
            elif (damping := max(4 * damping, 0.25)) > 1e30:
                break
        return None

    def _inertia(self, pencil: Pencil, length: float) -> Array:
        """A diagonal of each row's own size and sign, and nothing for the non-local terms."""
        mass = pencil.mass.diagonal()
        inertia = np.where(mass != 0, mass / length, pencil.stiffness.diagonal())
        inertia[self.lines.size :] = 0
        return inertia
