"""No renaming in the code may change a saved file, or the fingerprint by which a sweep knows its cases."""

import dataclasses
import json

import numpy as np
import pytest

import dto
from dto.grids.time.timeline import Timeline
from dto.io import stored_names
from dto.io.archive import Reader, Writer
from dto.io.stored_names import STORED, Stored
from dto.sweeps import fingerprint as fingerprints
from dto.sweeps.fingerprint import fingerprint
from tests.io import test_formats as formats

PINNED = {
    "4b5b34a8973af3": lambda: dto.Box((0, 1), coordinates="spherical"),
    "dcfd8171802351": lambda: dto.Disc(2.0),
    "1a0a37e08dd6fb": lambda: dto.Radau(edges=(0, 0.5, 1), stages=2),
    "4081da7be70183": lambda: dto.FiniteElement(4, degree=2),
    "7a6ac9069c483e": lambda: dto.PDAS(inner="multigrid", state_bounds="lavrentiev"),
    "8fe5afdd1da62d": lambda: dto.Ipopt({"mu_strategy": "adaptive"}),
    "1d8b337e310931": lambda: dto.read_field(np.arange(3.0), x=np.arange(3.0)),
    "6e457a8474c4f4": lambda: formats.kept(formats.flow)["v"],
}


@pytest.mark.parametrize("name", PINNED)
def test_a_fingerprint_stays_what_the_second_release_made_it(name):
    assert fingerprint(PINNED[name]()) == name


@pytest.mark.parametrize("kind", list(filter(dataclasses.is_dataclass, STORED)), ids=lambda kind: kind.__name__)
def test_every_attribute_of_a_record_has_a_stored_name(kind):
    assert {field.name for field in dataclasses.fields(kind)} == set(STORED[kind].attributes)


def test_every_class_that_a_statement_or_a_solution_holds_is_exported_or_has_a_stored_name(monkeypatch):
    met, name = [], fingerprints._Walk.name
    monkeypatch.setattr(fingerprints._Walk, "name", lambda walk, thing: met.append(thing) or name(walk, thing))
    solved = formats.fit()
    for thing in (formats.kept(formats.plant), formats.kept(formats.flow), solved, dto.catalogue["ddft-flow-1d"]()):
        fingerprint(thing)
    ours = {type(thing) for thing in met if str(type(thing).__module__).startswith("dto.")}
    assert len(ours) > 25
    assert [kind for kind in ours if kind not in STORED and kind.__name__ not in dto.__all__] == []
    for problem in (solved.problem, solved.problem.parts[0]):
        assert set(vars(problem)) == set(STORED[type(problem)].attributes)


def test_a_renamed_class_with_a_renamed_attribute_keeps_its_files_and_its_fingerprint(monkeypatch):
    Renamed = dataclasses.make_dataclass("Renamed", ["instants", "weights", "edges", "members"])
    Renamed.__module__ = Timeline.__module__
    parts = np.array([0.0, 1.0]), np.array([0.5, 0.5]), np.array([0.0, 1.0]), np.array([[0, 1]])

    def written(thing):
        writer = Writer()
        writer.tree(thing)
        return json.dumps(writer.objects), writer.arrays

    text, arrays = written(Timeline(*parts))
    entry = Stored("Timeline", {"instants": "times"})
    monkeypatch.setitem(stored_names.STORED, Renamed, entry)
    monkeypatch.setitem(stored_names.RECORDS, Renamed, entry)
    monkeypatch.setattr("dto.io.archive._RECORDS", {"Timeline": Renamed})
    assert written(Renamed(*parts))[0] == text
    assert Reader(json.loads(text), arrays).objects[0].instants is parts[0]
    assert fingerprint(Renamed(*parts)) == fingerprint(Timeline(*parts))
