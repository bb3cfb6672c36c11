"""Oversized grids are refused before they are built, and every method stops when it is told to."""

import os
import re
import signal
import subprocess
import sys

import pytest
from sympy import exp, sqrt

import dto
from dto import convolve
from dto.calculus.form import normal_form
from dto.planning.defaults import choose_grid
from dto.planning.limits import Plan
from dto.planning.methods import METHODS
from dto.routes import DIRECT, INDIRECT, route_of
from tests.features.rods import rod

SQUARE = rod(steady=True, dimension=2)[0]


def planned(problem, route, space, time):
    form = normal_form(problem)
    return Plan(form, route, *choose_grid(problem, form, route, space, time))


def tangled():
    """A kernel that does not separate."""
    x = SQUARE.x
    return rod(steady=True, dimension=2, source=lambda y, u, _: u - convolve(exp(-sqrt(1 + x.dot(x))), y))[0]


@pytest.mark.parametrize(
    ("problem", "method", "space", "time", "pattern"),
    [
        (SQUARE, "ipopt", "fd:1000", None, "has 2,000,000 unknowns.*auto., which takes newton-krylov on this grid"),
        (SQUARE, "multigrid", "fe:5000", None, "has 75,030,003 unknowns"),
        (SQUARE, "ipopt", "legendre:100", None, "couples 10,000 state values in one dense block"),
        (rod()[0], "newton-krylov", "chebyshev:20000", "chebyshev:5", "20,000 points on a spectral axis"),
        (rod()[0], "newton-krylov", "chebyshev:8", "chebyshev:5000", "5,000 points in one polynomial in time"),
        (rod()[0], "ipopt", "fd:10", "backward-euler:1000000000", "has 20,000,000,010 unknowns"),
        (tangled(), "newton-krylov", "fd:200", None, "1,600,000,000 numbers for the matrix of a convolution"),
        (tangled(), "ipopt", "fd:100", None, "terms into the Pyomo model"),
    ],
)
def test_a_refusal_says_why_and_names_a_grid_that_fits(problem, method, space, time, pattern):
    with pytest.raises(dto.UnsupportedError, match=pattern) as caught:
        dto.solve(problem, method, space=space, time=time)
    named = re.search(r"such as ([a-z:\dx]+)(?:, ([a-z-]+:[\dx]+))?", str(caught.value))
    planned(problem, route_of(METHODS[method]), *named.groups()).require_fit(None)


def test_build_simulate_and_compare_refuse_too():
    for attempt in (dto.build, dto.simulate):
        with pytest.raises(dto.UnsupportedError, match="too large"):
            attempt(SQUARE, space=dto.FiniteDifference(10**5))
    assert dto.compare(SQUARE, space=dto.FiniteDifference(10**5)).table["reason"].str.contains("too large").all()


def test_max_unknowns_lowers_and_raises_the_limit():
    with pytest.raises(dto.UnsupportedError, match=r"162 unknowns, and max_unknowns is 100.*max_unknowns=162"):
        dto.solve(SQUARE, space="fd:9", max_unknowns=100)
    assert dto.solve(SQUARE, space="fd:9", max_unknowns=162).converged
    with pytest.raises(dto.UnsupportedError, match="pass max_unknowns=1206"):
        dto.simulate(rod()[0], space="fd:3", time="chebyshev:401")
    assert dto.simulate(rod()[0], space="fd:3", time="chebyshev:401", max_unknowns=1206).converged
    with pytest.raises(dto.UnsupportedError, match="cannot fit into the memory"):
        dto.solve(SQUARE, space=dto.FiniteDifference(10**7), max_unknowns=10**20)


@pytest.mark.parametrize("value", [0, -1, "many", True, float("nan")])
def test_a_senseless_max_unknowns_is_refused(value):
    with pytest.raises(dto.ProblemError, match="max_unknowns must be a positive number"):
        dto.solve(SQUARE, max_unknowns=value)


@pytest.mark.parametrize(
    ("model", "route", "space", "time"),
    [
        ("semilinear", DIRECT, "fd:257", None),
        ("semilinear", INDIRECT, "fe:512", None),
        ("ddft-flow-2d", DIRECT, "legendre:16", "radau:4x3"),
        ("ddft-flow-2d", INDIRECT, "chebyshev:95", "chebyshev:30"),
        ("ddft-flow-3d", INDIRECT, "chebyshev:20", "chebyshev:20"),
    ],
)
def test_large_yet_workable_grids_pass(model, route, space, time):
    assert planned(dto.catalogue[model](), route, space, time).excess(None) is None


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_billion_unknowns_are_refused_within_a_gigabyte():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
import dto
for method in ("ipopt", "newton-krylov"):
    try:
        dto.solve(dto.catalogue["ddft-flow-3d"](), method, space=dto.Legendre(200), time=dto.Radau(50, 3))
    except dto.UnsupportedError as error:
        print(error)
"""
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # each thread reserves address space
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | threads)
    counts = [int(count.replace(",", "")) for count in re.findall(r"has ([\d,]+) unknowns", done.stdout)]
    assert len(counts) == 2 and min(counts) > 1e9, done.stderr


def stopped(name, progress=False, **options):
    """The error of a run that needs many steps."""
    steady = name == "multigrid"
    control = {"upper": 9} if name in ("pdas", "barrier") else None
    problem = rod(steady=steady, control=control, source=lambda y, u, x: u - 5 * y**3)[0]
    grid = {"space": "fe:16"} if steady else {"space": "legendre:8", "time": "radau:2x2"}
    options |= {"slices": 2} if hasattr(METHODS[name], "slices") else {}  # a short window is quicker
    with pytest.raises(dto.ConvergenceError) as caught:
        dto.solve(problem, METHODS[name](**options), progress=progress, **grid)
    last = caught.value.solution
    assert not last.converged
    assert abs(last["y"].values).max() < 10
    return caught.value


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_max_iterations_stops_every_method(name):
    error = stopped(name, max_iterations=1)
    assert "max_iterations=1" in str(error)
    assert error.solution.status == "max_iterations"


@pytest.mark.parametrize("name", METHODS)
def test_max_seconds_stops_every_method(name):
    error = stopped(name, max_seconds=1e-6)
    assert "max_seconds=1e-06" in str(error)
    assert error.solution.status == "max_seconds"


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_ctrl_c_stops_every_method_and_keeps_the_last_iterate(name):
    rows = []

    def press(row):
        rows.append(row)
        if row["iteration"] >= 1:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    try:
        error = stopped(name, press)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert isinstance(error, KeyboardInterrupt)
    assert error.solution.status == "interrupted"
    assert error.solution.cost == pytest.approx(rows[-1]["cost"])
    assert sum(row["iteration"] >= 1 for row in rows) == 1
