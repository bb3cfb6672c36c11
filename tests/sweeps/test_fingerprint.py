"""Cases and models are told apart by their content, and the files of dto 0.1 still resume."""

import copy
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import sympy
import xarray as xr
from scipy import interpolate, sparse, stats
from sympy.utilities.lambdify import implemented_function

import dto
from dto.sweeps.fingerprint import fingerprint
from tests.sweeps.studies import STUDIES, constant

X = sympy.Symbol("x")


class Slotted:
    __slots__ = ("level",)

    def __init__(self, level):
        self.level = level

    @property
    def double(self):
        return 2 * self.level


def hidden(k):
    """Long enough to be printed with a gap, where they differ."""
    return np.where(np.arange(2001) == 1000, k, 0.0)


def measured(k):
    return dto.read_field(np.full(3, k), x=np.linspace(0, 1, 3))


ALIKE = {
    "spline": lambda k: interpolate.CubicSpline([0, 1], [k, k]),
    "its method": lambda k: interpolate.CubicSpline([0, 1], [k, k]).derivative,
    "grid interpolator": lambda k: interpolate.RegularGridInterpolator([[0, 1]], [k, k]),
    "distribution": stats.norm,
    "generator": np.random.default_rng,
    "sparse": lambda k: sparse.csr_array([[k]]),
    "labelled": lambda k: xr.DataArray(hidden(k)),
    "index": lambda k: pd.Index(hidden(k)),
    "frame of objects": lambda k: pd.DataFrame({"a": [SimpleNamespace(b=hidden(k))]}),
    "masked": lambda k: np.ma.array([1, 2], mask=[k == 1, k == 2]),
    "polynomial": lambda k: np.poly1d([1, 1 + 1e-12 * k]),
    "seed": lambda k: 2**60 + k,
    "slots": Slotted,
    "lookup": lambda k: {0: k}.get,
    "namesakes": lambda k: (np.polyval, np.polynomial.polynomial.polyval)[k - 1],
    "implemented": lambda k: implemented_function("f", lambda x: k * x)(X),
    "assumption": lambda k: sympy.Abs(X) + sympy.Symbol("y", positive=k == 1),
    "field": measured,
    "data in a formula": lambda k: dto.integral(measured(k) * X),
    "keyword": lambda k: (lambda p: p.control("u", lower=0), lambda p: p.control("u", upper=0))[k - 1],
    "option": lambda k: dto.Ipopt({"scale": hidden(k)}),
}


@pytest.mark.parametrize("kind", ALIKE)
def test_things_that_print_alike_differ_and_equal_ones_do_not(kind):
    first, again, second = (fingerprint(ALIKE[kind](k), strict=True) for k in (1, 1, 2))
    assert first == again != second


def test_using_a_thing_leaves_its_name():
    solved = dto.simulate(dto.catalogue["semilinear"](), space=dto.FiniteElement(2))["y"]
    for thing, where in [(ALIKE["spline"](1), [0.5]), (measured(1), [0.5]), (solved, [0.1, 0.2])]:
        before = fingerprint(thing, strict=True)
        thing(*where)
        assert fingerprint(thing, strict=True) == fingerprint(copy.deepcopy(thing), strict=True) == before


@pytest.mark.slow
def test_names_are_the_same_in_another_process():
    script = "from tests.sweeps.test_fingerprint import *; print(*(fingerprint(each(1)) for each in ALIKE.values()))"
    runs = [subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parents[2]) for _ in range(2)]
    assert runs[0] == runs[1]


def test_a_sweep_over_splines_solves_each_once(tmp_path):
    solved = []
    for _ in range(2):
        grid = {"setting": [ALIKE["spline"](k) for k in (1, 2, 3)]}
        table = dto.sweep(constant, grid, workers=1, out=tmp_path / "a.csv", progress=solved.append)
        assert list(table.cost) == pytest.approx([1, 2, 3]) and len(solved) == 3


def test_a_builder_is_known_by_the_content_of_its_objects_but_not_by_a_model_that_it_changes(tmp_path):
    def builder(setting):
        return lambda: constant(setting)

    dto.sweep(builder(ALIKE["spline"](1)), out=tmp_path / "a.csv")
    with pytest.raises(dto.DataError, match="another model"):
        dto.sweep(builder(ALIKE["spline"](2)), out=tmp_path / "a.csv")
    models = [constant(1), constant(ALIKE["spline"](2))]
    for _ in range(2):
        table = dto.sweep(lambda k: models[k], {"k": [0, 1]}, out=tmp_path / "b.csv", workers=1)
    assert list(table.cost) == list(dto.sweep(lambda model: model, {"model": models}, workers=1).cost) == [1, 2]


@pytest.mark.filterwarnings("error::dto.errors.DtoWarning")
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a builder is known by its compiled code")
@pytest.mark.parametrize(("name", "again"), [("catalogue", []), ("objects", [2, 3]), ("curved", [])])
def test_the_files_of_the_first_release_resume(name, again, tmp_path):
    """Only the two splines, which shared a row there, are solved again."""
    out, solved = shutil.copy(Path(__file__).with_name(f"{name}-0.1.csv"), tmp_path), []
    saved = pd.read_csv(out)
    with pytest.warns(dto.DtoWarning, match="did not record") if name == "curved" else nullcontext():
        table = dto.sweep(**STUDIES[name], workers=1, out=out, progress=solved.append)
    assert [row["cost"] for row in solved] == pytest.approx(again)
    kept = len(table) - len(again)
    assert list(table.seconds[:kept]) == pytest.approx(list(saved.seconds[:kept]))
    resumed = dto.sweep(**STUDIES[name], workers=1, out=out, progress=solved.append)
    assert len(solved) == len(again) and list(resumed.cost) == list(table.cost)
