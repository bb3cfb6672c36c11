"""The remaining formats, through meshio, which is watched for sizes that it trusts and for what it skips."""

from __future__ import annotations

import contextlib
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dto.domains.formats.contents import Cells, Contents, Marker
from dto.errors import DataError
from dto.importing import import_h5py

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_DECLARED = re.compile(  # counts of nodes or cells in legacy VTK, Medit, SU2, PLY, OFF, Tecplot and Netgen
    rb"(?:^|[\s,])(?:POINTS|CELLS|CELL_TYPES|Vertices|Edges|Triangles|Quadrilaterals|Tetrahedra|NELEM|NPOIN|"
    rb"MARKER_ELEMS|element \w+|OFF|NODES|ELEMENTS|points|(?:surface|volume)elements\w*|edgesegments\w*)[\s=]+(\d+)"
)
_COUNTS_FIRST = (".node", ".ele", ".avs", ".ugrid")
_ENDLESS = {  # the formats whose readers wait for ever at the end of a short file, and whether they take text
    ".msh": ("ansys", False),
    ".mdpa": ("mdpa", False),
    ".ply": ("ply", False),
    ".dat": ("tecplot", True),
    ".tec": ("tecplot", True),
    ".off": ("off", True),
}
_MOST_READS_AT_THE_END = 100


class _Finite(io.FileIO):
    """A file that raises when it is read at its end again and again."""

    _reads = 0

    def readinto(self, buffer: WriteableBuffer) -> int:
        count = super().readinto(buffer) or 0
        self._reads = 0 if count else self._reads + 1
        if self._reads > _MOST_READS_AT_THE_END:
            raise EOFError("it is cut short")
        return count


def read(content: bytes, path: Path, contents: Contents) -> None:
    import meshio

    if not any("".join(path.suffixes[k:]).lower() in meshio.extension_to_filetypes for k in (-1, -2)):
        raise DataError("Its extension is that of no mesh format. Use Gmsh (.msh), XDMF (.xdmf) or VTU (.vtu).")
    _admit(content, path, contents)
    said = io.StringIO()  # meshio prints its complaints, and then exits
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            if path.suffix.lower() in _ENDLESS:
                name, text = _ENDLESS[path.suffix.lower()]
                with io.BufferedReader(_Finite(path)) as stream:
                    file = meshio.read(io.TextIOWrapper(stream, "utf-8") if text else stream, name)
            else:
                file = meshio.read(path)
    except SystemExit:
        raise ValueError(" ".join(said.getvalue().split())) from None
    for complaint in (" ".join(each.split()) for each in said.getvalue().split("Warning:")[1:]):
        if re.search("cells|elements", complaint):
            raise DataError(f"meshio cannot read all of it: {complaint}")
        contents.unread.append(f"what meshio reports as {complaint!r}")
    contents.add_points(file.points)
    for k, block in enumerate(file.cells):
        if not len(block.data):
            continue
        contents.blocks.append(cells := Cells.of(block.type.rstrip("0123456789"), block.data))
        for name, members in file.cell_sets.items():
            if k < len(members) and members[k] is not None:
                contents.groups.append((name, cells.chosen(np.asarray(members[k], dtype=int))))
        marks = {name: np.asarray(data[k]) for name, data in file.cell_data.items()}
        contents.markers += [Marker(name, cells, each) for name, each in marks.items() if each.dtype.kind in "iuf"]
        for family, names in getattr(file, "cell_tags", {}).items() if "cell_tags" in marks else ():  # MED's groups
            contents.groups += [(name, cells.chosen(marks["cell_tags"] == family)) for name in names]
    contents.groups = [(name, cells) for name, cells in contents.groups if len(cells.rows)]
    contents.node_sets = {name: np.asarray(nodes) for name, nodes in file.point_sets.items()}
    for name, value in file.field_data.items():
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iuf":
            contents.titles[int(value[1]), int(value[0])] = name
    if path.suffix.lower() == ".su2":  # meshio numbers the markers that have names, and forgets the names
        number = 0
        for tag in re.findall(rb"^\s*MARKER_TAG\s*=\s*(\S+)", content, re.M):
            number = int(tag) if tag.isdigit() else number + 1
            contents.titles[max(block.dimension for block in contents.blocks) - 1, number] = tag.decode()
        contents.unread = [each for each in contents.unread if "tags of string type" not in each]


def _admit(content: bytes, path: Path, contents: Contents) -> None:
    counts = [int(count) for count in _DECLARED.findall(content)]
    if path.suffix.lower() in _COUNTS_FIRST and (first := re.search(rb"^[ \t]*\d[\d \t]*", content[:4096], re.M)):
        counts += map(int, first[0].split())
    for count in counts:
        if contents.admit(count, "nodes or cells") > len(content):
            raise ValueError(f"it declares {count} nodes or cells, which is more than it can hold")
    if content.startswith(b"\x89HDF"):
        h5py = import_h5py()
        with h5py.File(io.BytesIO(content), "r") as file:
            file.visititems(lambda _, each: contents.admit_array(getattr(each, "shape", None) or ()))
