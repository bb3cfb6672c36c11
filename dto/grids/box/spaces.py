"""The discretizations of a box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar, Self

import numpy as np

from dto.domains.box import Box
from dto.domains.domain import Domain
from dto.errors import ProblemError, UnsupportedError
from dto.grids.box.axes import Axis, difference_axis, fourier_axis, polynomial_axis
from dto.grids.box.tensor import TensorGrid
from dto.grids.polynomials import chebyshev_nodes, lobatto_nodes, radau_nodes
from dto.grids.time.schemes import TimeGrid, collocation, scaled, upwind

_FEWEST = 3  # points on an axis: two ends, and one to hold the equation


@dataclass(frozen=True)
class _BoxSpace:
    n: int | tuple[int, ...]

    spelling: ClassVar[str]
    strong: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if isinstance(self.n, list):
            object.__setattr__(self, "n", tuple(self.n))
        if not self._counts or not all(isinstance(n, Integral) and n >= _FEWEST for n in self._counts):
            raise ProblemError(
                f"{type(self).__name__} takes a whole number of points, at least {_FEWEST}, "
                f"or one such number per axis, not {self.n!r}."
            )

    def __str__(self) -> str:
        return f"{self.spelling}:{'x'.join(map(str, self._counts))}"

    @property
    def _counts(self) -> tuple[int, ...]:
        return self.n if isinstance(self.n, tuple) else (self.n,)

    def shape(self, domain: Domain) -> tuple[int, ...]:
        if not isinstance(domain, Box):
            raise UnsupportedError(f"{type(self).__name__} needs a Box. On this domain, use FiniteElement.")
        if len(self._counts) not in (1, domain.dimension):
            raise ProblemError(f"{self!r} has {len(self._counts)} axes, but the domain has {domain.dimension}.")
        return tuple(map(int, self._counts)) * (domain.dimension // len(self._counts))

    def size(self, domain: Domain) -> int:
        return math.prod(self.shape(domain))

    def on(self, domain: Domain) -> TensorGrid:
        shape = self.shape(domain)
        assert isinstance(domain, Box)
        axes = [self._axis(*each) for each in zip(domain.intervals, shape, domain.periodic, strict=True)]
        return TensorGrid(self, domain, axes, self.strong)

    def refined(self, factor: float) -> Self:
        counts = tuple(self._scaled(n, factor) for n in self._counts)
        return replace(self, n=counts if isinstance(self.n, tuple) else counts[0])

    def _scaled(self, n: int, factor: float) -> int:
        return scaled(n, factor, _FEWEST)

    def _axis(self, ends: tuple[float, float], n: int, periodic: bool) -> Axis:
        raise NotImplementedError


@dataclass(frozen=True)
class Legendre(_BoxSpace):
    """The weak form on `n` Legendre–Lobatto points per axis: spectral, conservative, and right for both routes."""

    spelling = "legendre"

    def _axis(self, ends: tuple[float, float], n: int, periodic: bool) -> Axis:
        return fourier_axis(ends, n) if periodic else polynomial_axis(ends, lobatto_nodes(n))


@dataclass(frozen=True)
class FiniteDifference(_BoxSpace):
    """Conservative second-order differences on `n` equally spaced points per axis."""

    spelling = "fd"

    def _scaled(self, n: int, factor: float) -> int:
        return 1 + scaled(n - 1, factor, _FEWEST - 1)

    def _axis(self, ends: tuple[float, float], n: int, periodic: bool) -> Axis:
        return difference_axis(ends, n, periodic)


@dataclass(frozen=True)
class Chebyshev(_BoxSpace):
    """Collocation on `n` Chebyshev points: per axis as a space, or over the horizon as a time scheme.

    In space, boundary conditions replace the boundary rows. That suits the indirect route; an optimizer on the
    direct route can leak mass through those rows.
    """

    spelling = "chebyshev"
    strong = True

    def _axis(self, ends: tuple[float, float], n: int, periodic: bool) -> Axis:
        return fourier_axis(ends, n) if periodic else polynomial_axis(ends, chebyshev_nodes(n))

    @property
    def count(self) -> int:
        if isinstance(self.n, tuple):
            raise ProblemError(f"In time, Chebyshev takes one number of points, not {self.n}.")
        return self.n

    def over(self, breaks: Sequence[float], route: str) -> TimeGrid:
        longest = np.diff(breaks).max() / (breaks[-1] - breaks[0])
        points = chebyshev_nodes(max(_FEWEST, math.ceil(self.count * math.sqrt(longest))))
        edges = np.array(breaks, dtype=float)
        if route == "otd":
            return upwind(self, edges, points)
        # An optimizer would exploit the inexact quadrature of Chebyshev points, and converge only algebraically.
        # So the states keep those points, while the equations and the cost are evaluated at Radau's.
        return collocation(self, edges, points, radau_nodes(len(points) - 1))
