"""Mesh files, through meshio: the cells of the highest dimension, and the groups of facets that name the boundary."""

from __future__ import annotations

import codecs
import contextlib
import io
import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from dto.domains.mesh_checks import cleaned
from dto.domains.naming import Naming
from dto.domains.region import Region
from dto.domains.tessellation import Array, Tessellation, triangulated
from dto.errors import DataError, warn

_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_BOMS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def read(path: str | PathLike[str]) -> tuple[Tessellation, Naming, tuple[Region, ...]]:
    if not isinstance(path, str | PathLike):
        raise DataError(f"Mesh.read takes the path of a file, not {path!r}.")
    try:
        file = _parsed(Path(path).expanduser())
        dimension = max((block.dim for block in file.cells if len(block.data)), default=0)
        if dimension == 0:
            raise DataError("The file has no cells. Generate the mesh before saving it.")
        return cleaned(file.points, _cells(file, dimension), _groups(file, dimension - 1), {}, dimension)
    except DataError as error:
        raise DataError(f"{path}: {error}") from error.__cause__


def _parsed(path: Path) -> Any:
    formats = meshio.extension_to_filetypes.get(path.suffix.lower())
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"The file cannot be opened: {error.strerror}.") from None
    if not content.strip():
        raise DataError("The file is empty.")
    said = io.StringIO()  # meshio prints its complaints, and then exits
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if b"$MeshFormat" in content[:4096].replace(b"\0", b""):
                return _gmsh(content)
            if formats is None:
                raise DataError("Its extension is that of no mesh format. Use Gmsh (.msh), XDMF (.xdmf) or VTU (.vtu).")
            return meshio.read(path)
    except DataError:
        raise
    except (Exception, SystemExit) as error:
        cause = said.getvalue() if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
        cause = _xml_fault(content) or " ".join(cause.split())
        raise DataError(
            f"The file is damaged, or is not a mesh that meshio reads ({cause}). Export it again."
        ) from error


def _xml_fault(content: bytes) -> str | None:
    """Where an XML file is broken, which meshio does not say."""
    try:
        if content.startswith(b"<") and b'encoding="raw"' not in content:
            ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        return f"XML, in UTF-8 unless it declares otherwise: {error}"
    return None


def _gmsh(content: bytes) -> Any:
    """Read a Gmsh file, from a copy without what meshio stumbles over."""
    for mark, encoding in _BOMS.items():
        if content.startswith(mark):
            content = content.decode(encoding).encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+(\d)", content)
    if header and header[2] == b"0":
        try:
            lines = content.decode().splitlines()
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            raise DataError(f"Line {line} is not UTF-8. Save the file in that encoding.") from None
        content = "".join(f"{line}\n" for line in map(str.strip, lines) if line).encode()
    if header and header[1] == b"4":  # Gmsh's spelling of 4.0, which meshio takes for 4.1
        content = re.sub(rb"(\$MeshFormat\s+4)", rb"\1.0", content, count=1)
    for section in ("Nodes", "Elements"):
        if f"$End{section}".encode() not in content:
            raise DataError(f"The file is cut short: it has no complete ${section} section. Export it again.")
    with tempfile.TemporaryFile() as copy:
        copy.write(content)
        copy.seek(0)
        if not (header and header[1] == b"4.1" and b"$Entities" in content):
            file = meshio.gmsh.main.read_buffer(copy)
        else:
            file = _gmsh_with_entities(copy, content, header[2] == b"0")
    file.cell_data = {key: data for key, data in file.cell_data.items() if key == "gmsh:physical"}
    # meshio's own table loses a name that groups of two dimensions share.
    names = content.partition(b"$EndPhysicalNames")[0].partition(b"$PhysicalNames")[2].decode()
    file.names = [(name, int(tag), int(d)) for d, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', names)]
    return file


def _gmsh_with_entities(copy: Any, content: bytes, text: bool) -> Any:
    """Format 4.1, with a block of cells for each physical group of each entity. meshio keeps only the first."""
    start, end = content.index(b"$Entities"), content.index(b"$EndEntities") + len(b"$EndEntities")
    copy.seek(content.index(b"\n", start) + 1)
    size = int(content.partition(b"$MeshFormat")[2][:64].split()[2])
    physical = meshio.gmsh._gmsh41._read_entities(copy, text, size)[0]
    copy.seek(0)
    copy.truncate()
    copy.write(content[:start] + content[end:].lstrip())  # with it, meshio fails on cells that are in no group
    copy.seek(0)
    file = meshio.gmsh.main.read_buffer(copy)
    blocks = [
        (block, np.full(len(block.data), abs(tag)))
        for block, entities in zip(file.cells, file.cell_data["gmsh:geometrical"], strict=True)
        if len(entities)
        for tag in physical[block.dim].get(entities[0]) or [0]
    ]
    return meshio.Mesh(file.points, [b for b, _ in blocks], cell_data={"gmsh:physical": [tags for _, tags in blocks]})


def _linear(block: Any) -> tuple[str, Array]:
    """A block's type and corners, whatever its order."""
    kind = block.type.rstrip("0123456789")
    if kind not in _CORNERS:
        raise DataError(f"It has {kind} cells. Mesh with intervals, triangles, quadrilaterals or tetrahedra.")
    return kind, block.data[:, : _CORNERS[kind]]


def _cells(file: Any, dimension: int) -> Array:
    blocks = [block for block in file.cells if block.dim == dimension and len(block.data)]
    linear = [_linear(block) for block in blocks]
    if any(block.type not in _CORNERS for block in blocks):
        warn("The mesh has cells of a higher order. Only their corners are used, so its edges are straight.")
    mixed = len({kind for kind, _ in linear}) > 1
    return np.concatenate([_halves(file.points, rows) if mixed and kind == "quad" else rows for kind, rows in linear])


def _halves(points: Array, quadrilaterals: Array) -> Array:
    """Cut along the shorter diagonal."""
    diagonals = np.linalg.norm(points[quadrilaterals[:, :2]] - points[quadrilaterals[:, 2:]], axis=2)
    return triangulated(np.where(diagonals[:, :1] > diagonals[:, 1:], np.roll(quadrilaterals, 1, 1), quadrilaterals))


def _groups(file: Any, dimension: int) -> dict[str, Array]:
    groups = defaultdict(list)
    for k, block in enumerate(file.cells):
        if block.dim == dimension and len(block.data):
            for name, members in _members(file, k, dimension):
                groups[name].append(_linear(block)[1][members])
    # Names come before numbers, so that the parts of the boundary are called after them.
    return {
        name: np.concatenate(groups[name]) for name in sorted(groups, key=lambda name: (name.isdigit(), name.zfill(9)))
    }


def _members(file: Any, k: int, dimension: int) -> Iterator[tuple[str, Array]]:
    """The groups within block k: named sets, and the values of an integer marker, with Gmsh's names for them."""
    for name, blocks in file.cell_sets.items():
        if not name.startswith("gmsh:") and k < len(blocks) and blocks[k] is not None and len(blocks[k]):
            yield name, np.asarray(blocks[k], dtype=int)
    fields = [(name, *np.ravel(value)) for name, value in file.field_data.items() if np.size(value) == 2]
    for key in _marker(file):
        tags = np.ravel(file.cell_data[key][k])
        for tag in np.unique(tags[tags > 0]):
            names = [name for name, *group in getattr(file, "names", fields) if group == [tag, dimension]]
            for name in (*names, str(int(tag))):
                yield name, tags == tag


def _marker(file: Any) -> list[str]:
    """The cell data that holds the groups' numbers, if any does."""
    whole = [
        key
        for key, blocks in file.cell_data.items()
        if key != "gmsh:geometrical"
        and all(np.size(data) == len(data) and np.array_equal(data, np.round(data)) for data in blocks)
    ]
    likely = [key for key in whole if re.search("physical|marker|tag|bound|group|ids?$", key.lower())]
    if len(chosen := ["gmsh:physical"] if "gmsh:physical" in whole else likely or whole) > 1:
        warn(f"The mesh has several markers ({', '.join(chosen)}). Its boundary is numbered by {chosen[0]}.")
    return chosen[:1]
