"""The widths of the layers that an equation forms at walls and after jumps in time, from its coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Basic, Expr

from dto.calculus.form import Form
from dto.calculus.sampling import at_guesses
from dto.calculus.terms import partial
from dto.problem.symbols import TIME, coordinates


@dataclass(frozen=True)
class Layers:
    """Along one coordinate: the width of the thinnest layer at the low and at the high side of a wall or a jump."""

    after: float = np.inf
    before: float = np.inf

    def __and__(self, other: Layers) -> Layers:
        return Layers(min(self.after, other.after), min(self.before, other.before))


def layers_of(form: Form) -> dict[Basic, Layers]:
    """For m·∂y/∂t + v·∇y + c·y = k·Δy: √(kT/m) and √(k/c) at walls, k/|v| downstream, and mL²/π²k in time."""
    ranges = form.ranges
    found = dict.fromkeys(ranges, Layers())
    duration = np.ptp(form.interval or (0, np.inf))
    for pde in form.pdes:
        state = pde.state
        mass, reaction = (abs(_median(form, each)) for each in (pde.mass, partial(pde.source, state.jet())))
        rate = 0.0
        for axis, (x, flux) in enumerate(zip(coordinates(len(pde.flux)) if pde.flux else (), pde.flux, strict=True)):
            if not (k := -_median(form, partial(flux, state.jet(axis)))):
                continue
            speed = np.sign(k) * _median(form, partial(flux, state.jet()) - partial(pde.source, state.jet(axis)))
            diffusion = np.sqrt(abs(k) / (mass / duration + reaction)) if mass / duration + reaction else np.inf
            downstream = abs(k / speed) if speed else np.inf
            found[x] &= Layers(diffusion, diffusion) & (Layers(before=downstream) if speed > 0 else Layers(downstream))
            rate += abs(k) * (np.pi / np.ptp(ranges[x])) ** 2
        if mass and rate + reaction:
            found[TIME] &= Layers(after=mass / (rate + reaction))
    return found


def _median(form: Form, expr: Expr) -> float:
    """Over the domain and the horizon, at the guesses; zero if that is not known."""
    values = at_guesses(expr, form.ranges, lambda jet: form.guesses.get(form.variables[jet.key], sympy.S.Zero))
    return float(np.nan_to_num(np.median(values), nan=0, posinf=0, neginf=0))
