"""Each variable's own basis in space and in time."""

import numpy as np
import pytest

import dto
from dto.calculus.form import normal_form
from dto.calculus.terms import DOMAIN, NODES, Balance, Pieces, Place, Region, Term, Timing, Variable
from dto.discrete.layout import Layout
from dto.problem.symbols import coordinates

X1, X2 = coordinates(2)
SUPPORTS = [None, NODES, Region("nodes", ("top",)), Region("nodes", where=X1 > 0.5)]
TIMINGS = [None, Timing.STAGES, Timing.CONTINUOUS, Pieces((0.0, 0.5, 2.0))]
GRIDS = [
    (dto.Legendre(4, edges=[[0, 0.5, 1], None]), dto.Radau(4, 3)),
    (dto.FiniteElement(4), dto.CrankNicolson(8)),
    (dto.FiniteDifference(5, edges=[[0, 0.5, 1], None]), dto.BackwardEuler(4)),
]


def layout_of(space, time):
    problem = dto.Problem(dto.Box((0, 1), (0, 1)), time=(0, 2))
    y = problem.state("y", initial=0)
    problem.equation(dto.dt(y), 1)
    return Layout(normal_form(problem), space, time, "otd")


@pytest.mark.parametrize(("space", "time"), GRIDS)
def test_testing_is_the_transpose_of_sampling_in_every_basis(space, time):
    layout, random = layout_of(space, time), np.random.default_rng(0)
    for support in SUPPORTS:
        for timing in TIMINGS:
            variable = Variable("control", "u", support, timing)
            rates = ["t"] * (timing not in (None, Timing.STAGES))
            for when in ("all", 0.5):
                for derivative in [None, *rates, *[0] * (support is not None)]:
                    quadrature = layout.quadrature(DOMAIN, derivative)
                    weights = np.outer(layout.instants(when)[1], quadrature.weights)
                    u, f = random.normal(size=layout.shape(variable)), random.normal(size=weights.shape)
                    term = Term(Place(DOMAIN, when), X1, derivative)
                    rows = layout.tester(Balance(variable, (term,)), term)(f)
                    sampled = layout.sampler(quadrature, when, variable, derivative)(u)
                    assert np.sum(layout.weights(variable) * rows * u) == pytest.approx(np.sum(weights * f * sampled))


@pytest.mark.parametrize(("space", "time"), GRIDS)
def test_a_basis_has_the_measure_of_its_region_and_its_pieces(space, time):
    layout = layout_of(space, time)
    weights = layout.weights(Variable("control", "u", SUPPORTS[-1], TIMINGS[-1]))
    assert weights.sum(axis=1) == pytest.approx([0.25, 0.75])
    assert layout.space_basis(SUPPORTS[-1]).nodes.points[:, 0].min() == 0.5


def test_the_rate_of_pieces_is_their_difference_quotient():
    layout, variable = layout_of(*GRIDS[0]), Variable("control", "u", None, TIMINGS[-1])
    rates = layout.sampler(layout.quadrature(None), TIMINGS[-1], variable, "t")(np.array([[1.0], [4.0]]))
    assert rates.ravel() == pytest.approx([0, 2])
