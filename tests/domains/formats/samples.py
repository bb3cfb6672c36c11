"""One rectangle of 3 by 2, cut at x = 1, in each format. Its top is 7 or "top"; the part left of the cut is 1."""

import io

import h5py
import numpy as np
from scipy.io import netcdf_file

POINTS = [(0, 0), (1, 0), (3, 0), (0, 2), (1, 2), (3, 2)]
TRIANGLES = [(0, 1, 4), (0, 3, 4), (1, 2, 5), (1, 4, 5)]


def lines(form, rows, start=0):
    return "".join(form.format(k, *row) + "\n" for k, row in enumerate(rows, start))


NODES = "*Node\n" + lines("{}, {}., {}.", POINTS, 1)
PLATE = NODES + "*Element, type=CPS4\n1, 1, 2, 5, 4\n2, 2, 3, 6, 5\n"
ABAQUS = PLATE + "*Elset, elset=1\n1,\n*Elset, elset=BOTH, generate\n1, 2\n*Surface, name=top\nBOTH, S3\n"

GMSH = (
    '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 7 "top"\n$EndPhysicalNames\n'
    f"$Nodes\n6\n{lines('{} {} {} 0', POINTS, 1)}$EndNodes\n"
    "$Elements\n4\n1 1 2 7 1 4 5\n2 1 2 7 1 5 6\n3 3 2 1 1 1 2 5 4\n4 3 2 2 1 2 3 6 5\n$EndElements\n"
)
GMSH_4 = (
    "$MeshFormat\n4 0 8\n$EndMeshFormat\n"
    "$Entities\n0 1 2 0\n1 0 2 0 3 2 0 2 8 7 0\n1 0 0 0 1 2 0 1 1 0\n2 1 0 0 3 2 0 0 0\n$EndEntities\n"
    f"$Nodes\n1 6\n1 2 0 6\n{lines('{} {} {} 0', POINTS, 1)}$EndNodes\n"
    "$Elements\n3 4\n1 1 1 2\n1 4 5\n2 5 6\n1 2 3 1\n3 1 2 5 4\n2 2 3 1\n4 2 3 6 5\n$EndElements\n"
)

CARDS = [
    *(("GRID", k, "", float(x), float(y), 0.0) for k, (x, y) in enumerate(POINTS, 1)),
    *[("CQUAD4", 1, 1, 1, 2, 5, 4), ("CQUAD4", 2, 2, 2, 3, 6, 5, 30.0), ("CROD", 3, 7, 4, 5), ("CBAR", 4, 7, 5, 6, 1)],
]


def bulk(cards):
    return "BEGIN BULK\n" + "".join("".join(f"{field!s:8}" for field in card) + "\n" for card in cards) + "ENDDATA\n"


def piece(left, right, region):
    def array(name, kind, text):
        return f'<DataArray type="{kind}" Name="{name}" format="ascii">{text}</DataArray>\n'

    return (
        '<Piece NumberOfPoints="4" NumberOfCells="3"><Points>\n<DataArray type="Float64" NumberOfComponents="3">'
        f"{left} 0 0 {right} 0 0 {right} 2 0 {left} 2 0</DataArray></Points><Cells>\n"
        + array("connectivity", "Int32", "0 1 2 0 2 3 2 3")
        + array("offsets", "Int32", "3 6 8")
        + array("types", "UInt8", "5 7 3")
        + f"</Cells><CellData>\n{array('marker', 'Int32', f'{region} {region} 7')}</CellData></Piece>\n"
    )


def vtu(*pieces):
    grid = f"<UnstructuredGrid>\n{''.join(pieces)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="2.2">\n{grid}\n</VTKFile>\n'


def item(rows):
    shape, numbers = " ".join(map(str, np.shape(rows))), " ".join(map(str, np.ravel(rows)))
    return f'<DataItem Dimensions="{shape}" Format="XML">{numbers}</DataItem>'


def tags(name, kind, rows, values):
    return f"""<Grid Name="{name}"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)" />
<Topology TopologyType="{kind}">{item(rows)}</Topology>
<Attribute Name="{name}" AttributeType="Scalar" Center="Cell">{item(values)}</Attribute></Grid>
"""


XDMF = f"""<?xml version="1.0"?>
<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
<Grid Name="mesh"><Topology TopologyType="Triangle">{item(TRIANGLES)}</Topology>
<Geometry GeometryType="XY">{item(POINTS)}</Geometry></Grid>
{tags("facets", "PolyLine", [(3, 4), (2, 5), (4, 5)], [[7], [0], [7]])}
{tags("cells", "Triangle", TRIANGLES[::-1], [[0], [0], [1], [1]])}</Domain></Xdmf>
"""


def marks(dimension, rows):
    values = lines('<value cell_index="{1}" local_entity="{2}" value="{3}" />', rows)
    return f'<mesh_value_collection name="m" type="uint" dim="{dimension}">\n{values}</mesh_value_collection>\n'


def dolfin(domains):
    vertices = lines('<vertex index="{}" x="{}" y="{}" />', POINTS)
    cells = lines('<triangle index="{}" v0="{}" v1="{}" v2="{}" />', TRIANGLES)
    return (
        f'<dolfin>\n<mesh celltype="triangle" dim="2">\n<vertices size="6">\n{vertices}</vertices>\n'
        f'<cells size="4">\n{cells}</cells>\n<domains>\n{domains}</domains>\n</mesh>\n</dolfin>\n'
    )


FACET_MARKS, CELL_MARKS = marks(1, [(1, 0, 7), (1, 2, 8), (3, 0, 7)]), marks(2, [(0, 0, 1), (1, 0, 1), (2, 0, 2)])

EXODUS = {
    "coordx": np.array([x for x, _ in POINTS], "d"),
    "coordy": np.array([y for _, y in POINTS], "d"),
    "connect1": np.array([(2, 3, 6, 5)], "i"),
    "connect2": np.array([(1, 2, 5, 4)], "i"),
    "eb_prop1": np.array([2, 1], "i"),
    "ss_prop1": np.array([7], "i"),
    "ss_names": np.frombuffer(b"top".ljust(33, b"\0"), "S1")[None],
    "elem_ss1": np.array([1, 2], "i"),
    "side_ss1": np.array([3, 3], "i"),
    "node_ns1": np.array([3, 6], "i"),
}


def exodus():
    stream = io.BytesIO()
    with netcdf_file(stream, "w", version=2) as file:
        for name, values in EXODUS.items():
            dimensions = [f"{name}_{k}" for k in range(values.ndim)]
            for dimension, size in zip(dimensions, values.shape, strict=True):
                file.createDimension(dimension, size)
            file.createVariable(name, "c" if name == "ss_names" else values.dtype, dimensions)[:] = values
        file.variables["connect1"].elem_type = file.variables["connect2"].elem_type = "QUAD4"
        file.flush()
        return stream.getvalue()


def exodus_in_hdf5():
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        file.update(EXODUS)
        file["connect1"].attrs["elem_type"] = file["connect2"].attrs["elem_type"] = np.bytes_("QUAD4")
    return stream.getvalue()


TEXTS = {
    "a.inp": ABAQUS,
    "a.msh": GMSH,
    "b.msh": GMSH_4,
    "a.bdf": bulk(CARDS),
    "free.nas": "".join(",".join(map(str, card)).lower() + "\n" for card in CARDS),
    "a.vtu": vtu(piece(0, 1, 1), piece(1, 3, 2)),
    "a.xdmf": XDMF,
    "a.xml": dolfin(FACET_MARKS + CELL_MARKS),
}
FILES = {name: text.encode() for name, text in TEXTS.items()} | {"a.exo": exodus(), "b.exo": exodus_in_hdf5()}
