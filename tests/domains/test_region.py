import pickle

import numpy as np
import pytest

import dto
from dto.errors import DataError, UnknownName

POINTS = [(x, y) for x in (0, 0.5, 1) for y in (0, 1)]
CELLS = [(0, 2, 3), (0, 3, 1), (2, 4, 5), (2, 5, 3)]
REGIONS = {"steel": [0, 1], "low": [True, False, True, False], 7: {3}}


def test_regions_overlap_and_cover_their_points():
    mesh = dto.Mesh(POINTS, CELLS, regions=REGIONS).with_boundary("hot", lambda x: x[0] > 0.99)
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (40, 50, 2))
    x, y = np.moveaxis(points, -1, 0)
    inside = (np.abs(points - 0.5) <= 0.5).all(axis=-1)
    assert np.array_equal(mesh.region("steel").covers(points), inside & (x < 0.5))
    assert np.array_equal(mesh.region("low").covers(points), inside & (y < 2 * (x % 0.5)))
    assert mesh.region(7).covers([(0.5, 0.5), (0.4999, 0.5), (np.nan, 0)]).tolist() == [True, False, False]
    assert mesh.region("steel").covers((0.5, 0.5))
    assert mesh.region("steel").covers(np.empty((0, 2))).shape == (0,)


def test_regions_follow_cells_that_are_repeated():
    mesh = dto.Mesh(POINTS, [CELLS[3], *CELLS], regions={"a": [4], "b": [0, 1]})
    assert {name: cells.tolist() for name, cells in mesh.regions.items()} == {"a": [0], "b": [0, 1]}


def test_regions_survive_a_file_and_a_pickle(tmp_path):
    mesh = dto.Mesh(POINTS, CELLS, regions=REGIONS).with_boundary("hot", lambda x: x[0] > 0.99)
    problem = dto.Problem(mesh)
    problem.equation(problem.state("y"), 1)
    dto.simulate(problem, space=dto.FiniteElement(refinements=1)).save(tmp_path / "a.nc")
    for copy in dto.load(tmp_path / "a.nc")["y"].grid.domain, pickle.loads(pickle.dumps(mesh)):
        assert {name: cells.tolist() for name, cells in copy.regions.items()} == dict(
            steel=[0, 1], low=[0, 2], **{"7": [3]}
        )
        assert (copy, hash(copy)) == (mesh, hash(mesh))
    assert dto.Mesh(POINTS, CELLS, regions={"a": [0]}) != dto.Mesh(POINTS, CELLS, regions={"a": [1]})


def test_an_unknown_name_lists_the_regions():
    with pytest.raises(UnknownName, match="steel, low, 7"):
        dto.Mesh(POINTS, CELLS, regions=REGIONS).region("iron")
    with pytest.raises(UnknownName, match="only a Mesh"):
        dto.Box((0, 1)).region("iron")


@pytest.mark.parametrize(
    ("cells", "message"),
    [([], "no cells"), ([4], "cell 4"), ([-1], "cell -1"), ([0.5], "numbers"), ([True], "4 flags"), (CELLS, "numbers")],
)
def test_a_bad_region_names_its_fault(cells, message):
    with pytest.raises(DataError, match=message):
        dto.Mesh(POINTS, CELLS, regions={"steel": cells})
