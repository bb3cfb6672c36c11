"""GMRES on exact Jacobian products, with the cheapest preconditioner that works."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from dto.choices import note_choice
from dto.discrete.system import Values
from dto.indirect.jacobian import Jacobian
from dto.indirect.preconditioners.choice import Choice, Preconditioner
from dto.indirect.preconditioners.pointwise import Inverse
from dto.linalg import krylov
from dto.linalg.factorization import Singular
from dto.linalg.maps import Array
from dto.linalg.packing import Packing

_NEGLIGIBLE = 0.01  # of `atol`: the preconditioner's own answer serves for a solution this small
_EARLY, _HOPE = 10, 2  # steps that show GMRES's pace, and the factor by which it may yet quicken
_ROUGHEST = 0.1  # a solve that gains less than a digit shows nothing about the solution's size


class LinearSolver:
    """Solves with one set of balances, again and again. A preconditioner is kept while it works, and the rules stay."""

    def __init__(self, curvature: Mapping[str, float], tick: Callable[[], None], choose: Choice) -> None:
        self._curvature, self._tick, self._choose = curvature, tick, choose
        self._candidates: list[Preconditioner] = []
        self._inverse: Inverse | None = None
        self._last: int | None = None
        self._pace = 1.0  # GMRES steps per decade while the preconditioner was new
        self.steps = 0
        """All GMRES steps so far."""

    def precondition(self, rows: Mapping[str, Array]) -> Values:
        """An estimate of the solution for these rows, after a solve."""
        assert self._inverse is not None
        return self._inverse(rows)

    def __call__(
        self, jacobian: Jacobian, rows: Values, sizes: Mapping[str, float], rtol: float, atol: float = 0.0
    ) -> Values:
        """Solve to `rtol`, or to `atol` times each unknown's size. Raises `Singular` if that is out of reach."""
        self._candidates = self._candidates or list(self._choose(jacobian))
        decades = -np.log10(rtol)
        changed, self._last = self._last != (mark := jacobian.fingerprint), mark
        if self._inverse is not None and not changed:
            patience = min(int(2 * self._pace * decades) + 6, self._candidates[0].patience)
            if (solution := self._gmres(jacobian, rows, sizes, rtol, atol, patience)) is not None:
                return solution
        for rank, candidate in enumerate(self._candidates):
            self._tick()
            self._inverse, before = None, self.steps
            try:
                self._inverse = candidate.build(jacobian, self._curvature)
            except Singular:
                note_choice("linear solve", candidate.name, failed=True)
                continue
            if (
                solution := self._gmres(jacobian, rows, sizes, rtol, atol, candidate.patience, candidate.hasty)
            ) is not None:
                self._candidates, self._pace = self._candidates[rank:], (self.steps - before) / decades
                note_choice("linear solve", candidate.name)
                return solution
            note_choice("linear solve", candidate.name, failed=True)
        self._inverse = None
        raise Singular

    def _gmres(
        self,
        jacobian: Jacobian,
        rows: Values,
        sizes: Mapping[str, float],
        rtol: float,
        atol: float,
        patience: int,
        hasty: bool = False,
    ) -> Values | None:
        """Preconditioned from the left, so that the residual is in the unknowns' units and can be scaled away."""
        keys, inverse = jacobian.keys, self.precondition
        with np.errstate(all="ignore"):
            first = inverse(rows)
            norms = {key: float(np.linalg.norm(first[key])) for key in keys}
        if not np.isfinite(list(norms.values())).all():
            return None
        scale = {key: sizes[key] * np.sqrt(first[key].size) for key in keys}
        growth = max(1.0, *(norms[key] / scale[key] for key in keys)) if atol else 1.0
        packing = Packing({key: first[key].shape for key in keys}, {key: max(scale[key], norms[key]) for key in keys})
        right = packing.pack(first)
        if (size := float(np.linalg.norm(right)) * growth) <= _NEGLIGIBLE * atol:
            return first

        def product(vector: Array) -> Array:
            return packing.pack(inverse(jacobian(packing.unpack(vector))))

        def watch(residual: float) -> None:
            self.steps += 1
            self._tick()
            if hasty and (made := self.steps - before) >= _EARLY and residual > rtol ** (made / patience / _HOPE):
                raise krylov.Stalled(right)

        before, rtol = self.steps, min(_ROUGHEST, max(rtol, atol / size))
        try:
            return packing.unpack(krylov.solve(product, right, rtol, patience, watch=watch))
        except krylov.Stalled:
            return None
