"""Spheres and cylinders, materials, and sources on points, lines and planes."""

import numpy as np
import pytest
from scipy import special
from sympy import DiracDelta, Piecewise, cos, exp, pi, sqrt

import dto
from dto import Box, Problem, div, dt, grad, integral, laplace, probe

BOTH = ["ipopt", "newton-krylov"]


def pellet(coordinates, domain=None):
    """Thiele's modulus is 4."""
    problem = Problem(domain or Box((0, 0.5), coordinates=coordinates))
    c = problem.state("c")
    problem.equation(0.1 * laplace(c), 6.4 * c)
    problem.dirichlet(c, 0.2)
    return problem


CENTRE = {"spherical": 0.8 / np.sinh(4), "cylindrical": 0.2 / special.i0(4)}


def test_a_pellet_has_its_effectiveness():
    c = dto.simulate(pellet("spherical"), rtol=1e-4)["c"]
    assert c(0) == pytest.approx(CENTRE["spherical"], rel=1e-4)
    assert c.integral() / (0.2 * np.pi / 6) == pytest.approx(3 * (4 / np.tanh(4) - 1) / 16, rel=1e-4)


@pytest.mark.parametrize("coordinates", CENTRE)
@pytest.mark.parametrize("kind", [dto.Legendre, dto.Chebyshev, lambda n: dto.Legendre(n, edges=[0, 0.3, 0.5])])
def test_the_convergence_at_the_centre_is_spectral(coordinates, kind):
    errors = [abs(dto.simulate(pellet(coordinates), space=kind(n))["c"](0) - CENTRE[coordinates]) for n in (6, 10, 16)]
    assert errors[1] < 1e-3 * errors[0] and errors[2] < 1e-11


@pytest.mark.parametrize("coordinates", CENTRE)
@pytest.mark.parametrize("kind", [lambda n: dto.FiniteDifference(n + 1), dto.FiniteElement])
@pytest.mark.slow
def test_low_order_spaces_keep_their_order_at_the_centre(coordinates, kind):
    errors = [abs(dto.simulate(pellet(coordinates), space=kind(n))["c"](0) - CENTRE[coordinates]) for n in (32, 64)]
    assert np.log2(errors[0] / errors[1]) > 1.65  # elements have h²·log(h) there


@pytest.mark.parametrize(("coordinates", "area"), [("spherical", 16 * np.pi), ("cylindrical", 4 * np.pi)])
@pytest.mark.parametrize("space", [dto.Legendre(7), dto.FiniteDifference(7), dto.FiniteElement(4, degree=2)])
@pytest.mark.slow
def test_a_body_gains_what_flows_in(coordinates, area, space):
    problem = Problem(Box((0, 2), coordinates=coordinates), time=(0, 1))
    c = problem.state("c", initial=0)
    problem.equation(dt(c), div((1 + c**2) * grad(c)))
    problem.flux(c, -0.3)
    assert dto.simulate(problem, space=space, time=dto.Radau(2, 3))["c"].integral(t=1) == pytest.approx(0.3 * area)


def cylinder_mesh():
    points = [(r, z) for r in (0, 1) for z in (0, 1)]
    return dto.Mesh(points, [(0, 2, 3), (0, 3, 1)], {"axis": [(0, 1)], "wall": [(2, 3)]}, coordinates="cylindrical")


@pytest.mark.parametrize(
    ("domain", "space", "tolerance"),
    [
        (Box((0, 1), (0, 1), coordinates="cylindrical"), dto.Legendre(14), 1e-9),
        (Box((0.5, 1), (0, 1), coordinates="cylindrical"), dto.Chebyshev(14), 1e-9),
        (cylinder_mesh(), dto.FiniteElement(degree=2, refinements=3), 2e-3),
    ],
)
def test_operators_are_those_of_the_body(domain, space, tolerance, tmp_path):
    problem = Problem(domain)
    (r, z), y = problem.x, problem.state("y")
    exact = exp(-(r**2)) * cos(z)
    assert (laplace(exact) - (4 * r**2 - 5) * exact).expand() == 0
    problem.equation(y.diff(r, 2) + laplace(y), exact.diff(r, 2) + laplace(exact))
    problem.dirichlet(y, exact)
    dto.simulate(problem, space=space).save(tmp_path / "body.nc")
    solution, inner = dto.load(tmp_path / "body.nc"), domain.extent[0][0]
    assert solution["y"](inner + 0.1, 0.5) == pytest.approx(np.exp(-((inner + 0.1) ** 2)) * np.cos(0.5), abs=tolerance)
    assert solution["y"].grid.domain == domain and list(solution.to_frame())[:2] == ["r", "z"]


def test_both_routes_control_a_sphere():
    problem = Problem(Box((0, 1), coordinates="spherical"), time=(0, 1))
    c, u = problem.state("c", initial=0), problem.control("u", on="right")
    problem.equation(dt(c), laplace(c))
    problem.flux(c, -u)
    problem.minimize((integral(c, at=1) - 1) ** 2 + integral(u**2, on="right"))
    for method in BOTH:
        solution = dto.solve(problem, method, space=dto.Legendre(6), time=dto.Radau(1, 3))
        assert solution.cost == pytest.approx(1 / (1 + 4 * np.pi))


def test_the_centre_takes_no_condition_and_a_radius_no_negative_value():
    for problem, side in ((pellet("spherical"), "left"), (pellet(None, cylinder_mesh()), "axis")):
        with pytest.raises(dto.ProblemError, match="r = 0 is not a side"):
            problem.flux("c", 0, on=side)
    with pytest.raises(dto.ProblemError, match="cannot be negative"):
        Box((-1, 1), coordinates="cylindrical")
    with pytest.raises(dto.ProblemError, match="have one axis"):
        Box((0, 1), (0, 1), coordinates="spherical")


def two_materials():
    points, cells = [(x, y) for x in (0, 0.5, 1) for y in (0, 1)], [(0, 2, 3), (0, 3, 1), (2, 4, 5), (2, 5, 3)]
    return Problem(dto.Mesh(points, cells, {"cold": [(0, 1)], "hot": [(4, 5)]}, regions={"steel": [0, 1]}))


def test_the_resistances_of_two_regions_add_up():
    problem = two_materials()
    y = problem.state("y")
    problem.equation(-div(Piecewise((10, problem.region("steel")), (1, True)) * grad(y)), 0)
    problem.dirichlet(y, 0, on="cold")
    problem.flux(y, -1, on="hot")
    problem.flux(y, 0, on="unnamed")
    assert dto.simulate(problem)["y"](1, 0.5) == pytest.approx(0.55)
    assert "in steel" in str(problem)
    with pytest.raises(dto.ProblemError, match=r"no region named 'brass'.*steel"):
        problem.region("brass")


def loaded(domain, source):
    problem = Problem(domain)
    y = problem.state("y")
    problem.equation(y - laplace(y), source(*problem.x))
    problem.flux(y, 0)
    return problem


def test_a_point_source_gives_greens_function():
    problem = Problem(Box((0, 1)))
    y = problem.state("y")
    problem.equation(-laplace(y), 2 * DiracDelta(2 * problem.x[0] - 0.6))
    problem.dirichlet(y, 0)
    assert dto.simulate(problem)["y"](np.array([1 / 3, 0.3])) == pytest.approx([0.2, 0.21], rel=1e-6)


SQUARE, CUBE = Box((0, 1), (0, 1)), Box((0, 1), (0, 1), (0, 1))


@pytest.mark.parametrize(
    ("domain", "source", "total"),
    [
        (SQUARE, lambda x, y: 3 * DiracDelta(x - 0.3) * DiracDelta(y - 0.6) + 1, 4),
        (SQUARE, lambda x, y: y * DiracDelta(x - 0.3), 0.5),
        (SQUARE, lambda x, y: y * DiracDelta(x - 0.5), 0.5),
        (SQUARE, lambda x, y: DiracDelta(x + y - 0.7), 0.7),
        (SQUARE, lambda x, y: DiracDelta(sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2) - 0.4), 0.8 * np.pi),
        (CUBE, lambda x, y, z: x * DiracDelta(z - 0.3), 0.5),
        (CUBE, lambda x, y, z: z * DiracDelta(x - 0.3) * DiracDelta(y - 0.45), 0.5),
        (Box((0, 1), coordinates="spherical"), lambda r: DiracDelta(r - 0.5), np.pi),
        (Box((0, 1), coordinates="spherical"), lambda r: DiracDelta(r) / (4 * pi * r**2), 1),
        (Box((0, 1), (0, 1), coordinates="cylindrical"), lambda r, z: DiracDelta(z - 0.3), np.pi),
    ],
)
@pytest.mark.slow
def test_a_source_brings_in_its_strength(domain, source, total):
    curved = total == 0.8 * np.pi  # the circle, which is cut into chords
    for space in (dto.Legendre(5), dto.FiniteElement(40 if curved else 4)):
        mean = dto.simulate(loaded(domain, source), space=space)["y"].integral()
        assert mean == pytest.approx(total, rel=2e-3 if curved else 1e-9)


@pytest.mark.parametrize("method", BOTH)
def test_a_point_source_may_be_the_control(method):
    """y(0.6) = 0.12·q."""
    problem = Problem(Box((0, 1)))
    y, q = problem.state("y"), problem.control("q", varies="constant")
    problem.equation(-laplace(y), q * DiracDelta(problem.x[0] - 0.3))
    problem.dirichlet(y, 0)
    problem.minimize((probe(y, 0.6) - 1) ** 2 + 0.0144 * q**2)
    assert dto.solve(problem, method)["q"] == pytest.approx(0.5 / 0.12, rel=1e-4)


@pytest.mark.parametrize(
    ("source", "error", "message"),
    [
        (lambda x, y: DiracDelta(x - 2), dto.ProblemError, "source at x1 = 2, which is outside"),
        (lambda x, y: DiracDelta(x + y - 3), dto.ProblemError, "outside the domain"),
        (lambda x, y: DiracDelta(x - 0.5) ** 2, dto.ProblemError, "no meaning"),
        (lambda x, y: DiracDelta(x - 0.5, 1), dto.UnsupportedError, "is differentiated"),
    ],
)
def test_sources_without_a_meaning_are_refused(source, error, message):
    with pytest.raises(error, match=message):
        dto.simulate(loaded(SQUARE, source))


@pytest.mark.parametrize("where", [lambda x: x > 1, lambda x: (x > 0.6) & (x < 0.4), lambda x: x**2 < -x])
def test_an_empty_where_is_refused(where):
    problem = loaded(Box((0, 1)), lambda x: 1)
    with pytest.raises(dto.ProblemError, match="empty"):
        problem.minimize(integral(problem.x[0], where=where(problem.x[0])))
        dto.simulate(problem)


def test_pieces_must_lie_in_the_horizon():
    problem = Problem(time=(0, 1))
    problem.equation(dt(problem.state("y", initial=0)), problem.control("u", pieces=[0.5, 2]))
    with pytest.raises(dto.ProblemError, match="time 2 in the pieces of u is outside the horizon"):
        dto.simulate(problem)
