"""The public names. Type checkers read this file, and `dto` imports each name from here on first use."""

from .calculus.presentation import derive
from .data.read import read_field
from .domains.box import Box
from .domains.disc import Disc
from .domains.mesh import Mesh
from .errors import ConvergenceError, DataError, DtoWarning, Error, ProblemError, UnsupportedError
from .grids.elements.space import FiniteElement
from .grids.spaces import Chebyshev, FiniteDifference, Legendre
from .grids.time import BackwardEuler, CrankNicolson, Radau
from .indirect.descent import ConjugateGradient, SteepestDescent
from .indirect.fixed_point import FixedPoint
from .indirect.multigrid import Multigrid
from .indirect.newton_krylov import NewtonKrylov
from .indirect.pdas import PDAS
from .indirect.shooting import Shooting
from .models import catalogue
from .nlp.barrier import Barrier
from .nlp.gradient_flow import GradientFlow
from .nlp.ipopt import Ipopt
from .nlp.paraflow import ParaFlow
from .nlp.paraflows import ParaFlowS
from .nlp.parareal import Parareal
from .nlp.rules import Adam, Euler
from .problem.operators import convolve, div, dt, grad, integral, laplace, probe, space_integral, time_integral
from .problem.statement import Problem
from .results.field import Field
from .results.files import load
from .results.solution import Solution
from .results.tables import write_table
from .studies.check import check_gradient
from .studies.compare import compare
from .studies.solve import build, simulate, solve
from .studies.sweep import sweep

__version__: str

__all__ = [
    "PDAS",
    "Adam",
    "BackwardEuler",
    "Barrier",
    "Box",
    "Chebyshev",
    "ConjugateGradient",
    "ConvergenceError",
    "CrankNicolson",
    "DataError",
    "Disc",
    "DtoWarning",
    "Error",
    "Euler",
    "Field",
    "FiniteDifference",
    "FiniteElement",
    "FixedPoint",
    "GradientFlow",
    "Ipopt",
    "Legendre",
    "Mesh",
    "Multigrid",
    "NewtonKrylov",
    "ParaFlow",
    "ParaFlowS",
    "Parareal",
    "Problem",
    "ProblemError",
    "Radau",
    "Shooting",
    "Solution",
    "SteepestDescent",
    "UnsupportedError",
    "build",
    "catalogue",
    "check_gradient",
    "compare",
    "convolve",
    "derive",
    "div",
    "dt",
    "grad",
    "integral",
    "laplace",
    "load",
    "probe",
    "read_field",
    "simulate",
    "solve",
    "space_integral",
    "sweep",
    "time_integral",
    "write_table",
]
