"""The catalogue: builders of published and new problems, written on the public interface alone."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

from dto import Problem
from dto.errors import UnknownName

from . import (
    burgers,
    ecology,
    elliptic,
    exact,
    heat,
    materials,
    opinions,
    particles,
    plate,
    state_bounds,
    swarm,
)
from .engineering import classics, fluids, plants, quench, transport

Builder = Callable[..., Problem]


class _Catalogue(dict[str, Builder]):
    """The gallery's models by name. Each is a function that returns a `Problem`: `dto.catalogue["heat"](beta=0.1)`."""

    def __missing__(self, name: str) -> NoReturn:
        raise UnknownName(f"The catalogue has no model {name!r}. It has: {', '.join(self)}.")


def _recording(builder: Builder) -> Builder:
    """The builder, with its arguments kept in the problem for saved solutions."""

    @functools.wraps(builder)
    def build(*values: Any, **named: Any) -> Problem:
        arguments = inspect.signature(builder).bind(*values, **named)
        arguments.apply_defaults()
        problem = builder(*values, **named)
        problem.arguments = dict(arguments.arguments)
        return problem

    return build


_BUILDERS: dict[str, Builder] = {
    "ddft-ramp": particles.ramp,
    "ddft-flow-1d": particles.flow_1d,
    "ddft-flow-dirichlet-1d": particles.flow_dirichlet_1d,
    "ddft-source-dirichlet-1d": particles.source_dirichlet_1d,
    "ddft-source-1d": particles.source_1d,
    "ddft-flow-2d": particles.flow_2d,
    "ddft-wells-2d": particles.wells_2d,
    "ddft-source-2d": particles.source_2d,
    "ddft-flow-3d": particles.flow_3d,
    "heat": heat.heat,
    "heat-bar": heat.heat_bar,
    "exact-flow": exact.flow,
    "exact-flow-dirichlet": exact.flow_dirichlet,
    "exact-source": exact.source,
    "exact-bounds": exact.bounds,
    "opinion-one-party": opinions.one_party,
    "opinion-two-parties": opinions.two_parties,
    "opinion-spread": opinions.spread,
    "opinion-rivals": opinions.rivals,
    "opinion-form-2d": opinions.form_2d,
    "opinion-flatten-2d": opinions.flatten_2d,
    "swarm": swarm.swarm,
    "semilinear": elliptic.semilinear,
    "poisson-lobes": elliptic.poisson_lobes,
    "poisson-degenerate": elliptic.poisson_degenerate,
    "state-bound-square": state_bounds.state_bound_square,
    "state-bound-disc": state_bounds.state_bound_disc,
    "cooling-plate": plate.cooling_plate,
    "burgers": burgers.burgers,
    "predator-prey": ecology.predator_prey,
    "harvest": ecology.harvest,
    "radiating-slab": materials.radiating_slab,
    "fast-charge": plants.fast_charge,
    "jacketed-reactor": plants.jacketed_reactor,
    "sparse-heaters": plants.sparse_heaters,
    "goddard": plants.goddard,
    "catalyst-mixing": classics.catalyst_mixing,
    "brachistochrone": classics.brachistochrone,
    "robot-arm": classics.robot_arm,
    "hidden-conductivity": materials.hidden_conductivity,
    "cylinder": fluids.cylinder,
    "diffuser": fluids.diffuser,
    "plug-flow": transport.plug_flow,
    "string": transport.string,
    "quench": quench.quench,
}

catalogue: Mapping[str, Builder] = _Catalogue({name: _recording(builder) for name, builder in _BUILDERS.items()})
