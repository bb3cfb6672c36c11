import math
from pathlib import Path

import meshio
import numpy as np
import pytest

from dto.domains.disc import Disc
from dto.domains.mesh import Mesh
from dto.errors import DataError, DtoWarning, ProblemError
from dto.grids.elements.space import FiniteElement

# Written by Gmsh 4.15. The plate is (0, 2) × (0, 1) with a hole. Its groups of lines are 1 "cold edge" (left),
# 2 "hole", 7 (top) and 8 (top and bottom); its surface is in two groups, one of them also numbered 1.
MESHES = Path(__file__).parent / "meshes"
CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]
HALVES = [(0, 1, 2), (0, 2, 3)]


def size(domain, on):
    grid = FiniteElement().on(domain)
    return sum(grid.boundary(part).weights.sum() for part in domain.resolve(on))


def check_plate(mesh, hole="hole"):
    assert mesh.extent == ((0, 2), (0, 1))
    assert [size(mesh, on) for on in ("cold edge", 1, 7, "8", "unnamed")] == pytest.approx([1, 1, 2, 4, 1])
    assert size(mesh, hole) == pytest.approx(math.pi / 2, rel=0.05)
    assert size(mesh, None) == pytest.approx(6 + size(mesh, hole))
    assert FiniteElement().on(mesh).weights.sum() == pytest.approx(2 - math.pi / 16, rel=0.02)
    assert (mesh.contains((0.1, 0.5)), mesh.contains((1, 0.5))) == (True, False)
    assert len(mesh.regions["steel"]) == len(mesh.cells)
    assert (mesh.normal("cold edge"), mesh.normal(hole)) == ((-1, 0), None)


@pytest.mark.parametrize("kind", ["2.2", "2.2-binary", "4.1", "4.1-binary", "save-all", "mixed"])
def test_gmsh_groups_name_the_boundary(kind):
    check_plate(Mesh.read(MESHES / f"plate-{kind}.msh"))


def test_second_order_cells_are_straightened():
    with pytest.warns(DtoWarning, match="corners"):
        check_plate(Mesh.read(MESHES / "plate-order-2.msh"))


@pytest.mark.parametrize(("name", "dimension"), [("rod", 1), ("cube", 3)])
def test_other_dimensions(name, dimension):
    mesh = Mesh.read(str(MESHES / f"{name}.msh"))
    assert (mesh.dimension, size(mesh, "inlet")) == (dimension, pytest.approx(1))
    assert mesh.normal("inlet") == (-1, 0, 0)[:dimension]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_a_file_that_an_editor_saved(tmp_path, version, encoding):
    text = (MESHES / f"plate-{version}.msh").read_text().replace("hole", "Öffnung").replace("\n", " \r\n\r\n")
    (tmp_path / "PLATE.MSH").write_bytes(text.encode(encoding))
    check_plate(Mesh.read(tmp_path / "PLATE.MSH"), hole="Öffnung")


@pytest.mark.parametrize("suffix", ["vtu", "xdmf"])
def test_markers_number_the_boundary(tmp_path, suffix):
    points = [(9, 9, 9), *((x, y, 0) for x, y in CORNERS)]
    cells = [("triangle", [(1, 2, 3), (1, 4, 3)]), ("line", [(2, 1), (2, 3), (1, 3)])]
    meshio.write(tmp_path / f"a.{suffix}", meshio.Mesh(points, cells, cell_data={"marker": [[1, 1], [4, 0, 5]]}))
    with pytest.warns(DtoWarning, match="cannot be used: 5"):
        mesh = Mesh.read(tmp_path / f"a.{suffix}")
    assert mesh.points.shape == (4, 2)
    assert {name: size(mesh, name) for name in mesh.names} == pytest.approx({"4": 1, "unnamed": 3})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.msh", None, "cannot be opened"),
        ("empty.msh", b"", "empty"),
        ("words.msh", b"not a mesh", "damaged"),
        ("words.vtu", b"not a mesh", "damaged"),
        ("latin.vtu", b"<VTKFile>\n<!-- \xe9 --></VTKFile>", "line 2"),
        ("words.xdmf", b"<Xdmf/>", "damaged"),
        ("plate.geo", b"Point(1) = {0, 0, 0};", "extension"),
        ("short.msh", (MESHES / "plate-4.1.msh").read_bytes()[:-100], "cut short"),
        ("lines.msh", (MESHES / "plate-no-surface.msh").read_bytes(), "physical group"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_names_its_fault_and_prints_nothing(tmp_path, capfd, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(DataError, match=f"{name}: .*{message}"):
        Mesh.read(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (CORNERS, [], "no cells"),
        (CORNERS, [(1, 2, 4)], "node that it lacks: 4"),
        (CORNERS, [(0, 1, 2), (0, 1)], "one length"),
        ([(0, 0), (1, 0), (np.nan, 1)], [(0, 1, 2)], "node 2"),
        ([*CORNERS, (2, 0)], [*HALVES, (0, 1, 4)], "cell 2 .* no area"),
        (CORNERS, [(0, 1, 3, 2)], "twisted"),
        (CORNERS, [(0, 1, 2), (0, 1, 3)], "folded"),
        ([*CORNERS, (2, 0.5)], [*HALVES, (0, 2, 4)], "more than two"),
        ([*CORNERS, (0.5, 0.5)], [(0, 1, 2), (0, 4, 3), (4, 2, 3)], "hanging node"),
        ([(0, 0, 0), (1, 0, 0), (0, 1, 1)], [(0, 1, 2)], "surface"),
    ],
)
def test_a_degenerate_mesh_names_its_fault(points, cells, message):
    with pytest.raises(DataError, match=message):
        Mesh(points, cells)


def test_repeated_nodes_are_merged():
    with pytest.warns(DtoWarning, match="repeats 2"):
        mesh = Mesh(np.array(CORNERS)[np.ravel(HALVES)], [(0, 1, 2), (3, 4, 5)], {"left": [(3, 5)]})
    assert (size(mesh, None), size(mesh, "left")) == pytest.approx((4, 1))


def test_conditions_name_parts_that_may_overlap():
    plain = Mesh(CORNERS, HALVES)
    mesh = plain.with_boundary("low", lambda x: x[1] < 1e-9).with_boundary("near", lambda x: x[0] == 0 or x[1] == 0)
    assert {name: size(mesh, name) for name in mesh.names} == pytest.approx({"low": 1, "near": 2, "unnamed": 2})
    assert size(mesh, ["low", "near"]) == pytest.approx(2)
    assert plain.parts == ("unnamed",)


def test_conditions_cut_a_circle_into_arcs():
    disc = Disc(2).with_boundary("east", lambda x: x[0] > 1).with_boundary("north", lambda x: x[1] >= 0)
    assert np.degrees([start for start, _ in disc.arcs]) % 360 == pytest.approx([0, 60, 180, 300], abs=1e-9)
    assert (len(disc.parts), len(disc.resolve("east")), len(disc.resolve("unnamed"))) == (4, 2, 1)


@pytest.mark.parametrize("domain", [Disc(1), Mesh(CORNERS, HALVES)], ids=["disc", "mesh"])
@pytest.mark.parametrize(
    ("name", "condition", "message"),
    [
        ("far", lambda x: x[0] > 5, "no part"),
        ("deep", lambda x: x[2] > 0, "2 coordinates"),
        ("level", lambda x: x[0], "true or false"),
        ("word", "x < 0", "Give a function"),
        ("unnamed", lambda x: x[0] > 0, "taken"),
    ],
)
def test_a_bad_condition_says_why(domain, name, condition, message):
    with pytest.raises(ProblemError, match=message):
        domain.with_boundary(name, condition)


@pytest.mark.parametrize("radius", [0, -1, math.inf, "1", None])
def test_a_disc_needs_a_positive_radius(radius):
    with pytest.raises(ProblemError, match="radius"):
        Disc(radius)
