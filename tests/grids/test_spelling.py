import pytest

from dto.errors import ProblemError
from dto.grids.box.spaces import Chebyshev, FiniteDifference, Legendre
from dto.grids.elements.space import FiniteElement
from dto.grids.spelling import parse_space, parse_time
from dto.grids.time.schemes import BackwardEuler, CrankNicolson, Radau

SPACES = {
    "legendre:24": Legendre(24),
    "chebyshev:8x9x10": Chebyshev((8, 9, 10)),
    "fd:65": FiniteDifference(65),
    "fe": FiniteElement(),
    "fe:32x16": FiniteElement((32, 16)),
    "fe:32:degree=2:cells=quadrilateral": FiniteElement(32, 2, "quadrilateral"),
    "fe:refinements=2": FiniteElement(refinements=2),
}
SCHEMES = {
    "radau:4x5": Radau(4, 5),
    "chebyshev:30": Chebyshev(30),
    "crank-nicolson:40": CrankNicolson(40),
    "backward-euler:40": BackwardEuler(40),
}


def test_parsing_is_the_inverse_of_str():
    for parse, table in ((parse_space, SPACES), (parse_time, SCHEMES)):
        for text, value in table.items():
            assert (parse(text), str(value)) == (value, text)
    assert parse_time(" Radau: 4") == Radau(4)


@pytest.mark.parametrize("text", ["", "legendre", "fd:1.5", "fd:-3", "fe:8:order=2", "fe:8x", "radau:1x2x3", "fd:8:8"])
def test_a_wrong_spelling_lists_the_right_ones(text):
    with pytest.raises(ProblemError, match=r"legendre:24.*fe:32"):
        parse_space(text)
    with pytest.raises(ProblemError, match=r"radau:4x5.*backward-euler:40"):
        parse_time(text)
