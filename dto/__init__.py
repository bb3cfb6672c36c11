"""PDE-constrained optimization: state a problem once, and solve it by two independent routes."""

from importlib import import_module as _import_module
from typing import Any

from dto.errors import ConvergenceError, DataError, DtoWarning, Error, ProblemError, UnsupportedError
from dto.nlp.registration import install as _register_with_pyomo

__version__ = "0.1.0"

# Each name is imported on first use, so that `import dto` and `dto --help` are instant.
_HOMES = {
    "Box": "domains.box",
    "Disc": "domains.disc",
    "Mesh": "domains.mesh",
    "Problem": "problem.statement",
    "dt": "problem.operators",
    "grad": "problem.operators",
    "div": "problem.operators",
    "laplace": "problem.operators",
    "convolve": "problem.operators",
    "integral": "problem.operators",
    "space_integral": "problem.operators",
    "time_integral": "problem.operators",
    "probe": "problem.operators",
    "Legendre": "grids.spaces",
    "Chebyshev": "grids.spaces",
    "FiniteDifference": "grids.spaces",
    "FiniteElement": "grids.elements.space",
    "Radau": "grids.time",
    "CrankNicolson": "grids.time",
    "BackwardEuler": "grids.time",
    "Ipopt": "nlp.ipopt",
    "Barrier": "nlp.barrier",
    "GradientFlow": "nlp.gradient_flow",
    "Euler": "nlp.rules",
    "Adam": "nlp.rules",
    "Parareal": "nlp.parareal",
    "ParaFlow": "nlp.paraflow",
    "ParaFlowS": "nlp.paraflows",
    "NewtonKrylov": "indirect.newton_krylov",
    "PDAS": "indirect.pdas",
    "FixedPoint": "indirect.fixed_point",
    "Multigrid": "indirect.multigrid",
    "SteepestDescent": "indirect.descent",
    "ConjugateGradient": "indirect.descent",
    "Shooting": "indirect.shooting",
    "check_gradient": "studies.check",
    "derive": "calculus.presentation",
    "build": "studies.solve",
    "solve": "studies.solve",
    "simulate": "studies.solve",
    "compare": "studies.compare",
    "sweep": "studies.sweep",
    "Field": "results.field",
    "Solution": "results.solution",
    "load": "results.files",
    "write_table": "results.tables",
    "read_field": "data.read",
    "catalogue": "models",
}

__all__ = ["ConvergenceError", "DataError", "DtoWarning", "Error", "ProblemError", "UnsupportedError"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dto' has no attribute {name!r}")
    return getattr(_import_module(f"dto.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)


_register_with_pyomo()
