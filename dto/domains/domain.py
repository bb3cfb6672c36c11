"""What every domain tells the statement and the grids."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from dto.domains.coordinates import ON_AXIS, Coordinates
from dto.domains.region import Region
from dto.errors import ProblemError, UnknownName

On = str | Iterable[str] | None
"""A boundary name, several, or None for the whole boundary."""


class Domain(ABC):
    """A region of space whose boundary is cut into disjoint `parts`, which users address by `names`."""

    coordinates: Coordinates = Coordinates.CARTESIAN

    @property
    @abstractmethod
    def extent(self) -> tuple[tuple[float, float], ...]:
        """The bounding box, as (low, high) per axis."""

    @property
    @abstractmethod
    def parts(self) -> tuple[str, ...]:
        """Disjoint pieces that together cover the boundary."""

    @abstractmethod
    def contains(self, point: tuple[float, ...]) -> bool:
        """Whether a point lies in the domain or on its boundary."""

    @property
    def dimension(self) -> int:
        return len(self.extent)

    def wraps(self, axis: int) -> bool:
        """Whether an axis is periodic."""
        return False

    @property
    def has_centre(self) -> bool:
        """Whether it reaches r = 0, which is not a part of the boundary."""
        return self.coordinates.power > 0 and self.extent[0][0] <= ON_AXIS * self.extent[0][1]

    @property
    def names(self) -> Mapping[str, tuple[str, ...]]:
        """The parts under each name. Names may overlap."""
        return {part: (part,) for part in self.parts}

    def region(self, name: str | int) -> Region:
        """The region of that name. Only a mesh has any."""
        raise UnknownName(
            f"{self!r} has no region {name!r}: only a Mesh has regions. Write a condition in x, such as x[0] < 0.5."
        )

    def normal(self, part: str) -> tuple[int, ...] | None:
        """The outward normal of a part that is perpendicular to an axis, else None."""
        return None

    def resolve(self, on: On) -> tuple[str, ...]:
        """The parts that `on` names."""
        if on is None:
            return self.parts
        asked = list(on) if isinstance(on, Iterable) and not isinstance(on, str) else [on]
        known = ", ".join(self.names) or f"none, as {'every axis is periodic' if self.dimension else 'it is lumped'}"
        if self.has_centre:
            known += ". r = 0 is not a side and takes no condition: symmetry holds there by itself"
        if not asked:
            raise ProblemError(f"`on` is empty. Leave it out for the whole boundary, or name some of: {known}.")
        for name in asked:
            if str(name) not in self.names:
                raise ProblemError(f"The domain has no side named {name!r}. Its sides are: {known}.")
        chosen = {part for name in asked for part in self.names[str(name)]}
        return tuple(part for part in self.parts if part in chosen)


@dataclass(frozen=True)
class NoDomain(Domain):
    """Stands for the domain of ordinary differential and algebraic equations. Its dimension is zero."""

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return ()

    @property
    def parts(self) -> tuple[str, ...]:
        return ()

    def contains(self, point: tuple[float, ...]) -> bool:
        return not point
