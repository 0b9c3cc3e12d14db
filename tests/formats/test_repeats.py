"""Of a vertex or an array that a file gives twice, the first counts, with a warning if the two differ."""

import numpy as np
import pytest
from nibabel.gifti import GiftiDataArray, GiftiImage

from fenicsbary.formats.meshes import read_grid


@pytest.mark.parametrize(("values", "right"), [([0, 0, 0], [0, 1, 1]), ([3, 5, 3], [0, 5, 3]), ([3, 5, 4], [0, 5, 3])])
def test_a_label_may_list_a_vertex_twice(values, right, tmp_path, caplog):
    rows = "".join(f"{vertex} 0 0 0 {value}\n" for vertex, value in zip([2, 1, 2], values))
    (path := tmp_path / "lh.a.label").write_text(f"#!ascii label\n3\n{rows}")
    assert read_grid(path).vertex_fields["1"].tolist() == right
    assert ("several values" in caplog.text) == (values[0] != values[2])


def test_gifti_may_list_a_node_twice(tmp_path):
    arrays = [GiftiDataArray(np.int32([2, 1, 2]), "NIFTI_INTENT_NODE_INDEX"), GiftiDataArray(np.float32([3, 5, 3]))]
    GiftiImage(darrays=arrays).to_filename(path := tmp_path / "a.gii")
    assert read_grid(path).vertex_fields["1"].tolist() == [0, 5, 3]


@pytest.mark.parametrize(("second", "warns"), [(["2 8", "3 9"], False), (["2 0", "3 9"], True)])
def test_gmsh_views_of_one_name_may_overlap(second, warns, tmp_path, caplog):
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes\n"
    text += "$Elements\n1\n1 2 0 1 2 3\n$EndElements\n"
    for rows in (["1 7", "2 8"], second):
        text += '$NodeData\n1\n"f"\n1\n0\n3\n0\n1\n2\n' + "\n".join(rows) + "\n$EndNodeData\n"
    (path := tmp_path / "a.msh").write_text(text)
    assert read_grid(path).vertex_fields["f"].tolist() == [7, 8, 9]
    assert ("several views named ['f']" in caplog.text) == warns


def test_xdmf_arrays_of_one_name_are_told_of(tmp_path, caplog):
    arrays = "".join(f'<Attribute Name="f"><DataItem>{v} {v} {v}</DataItem></Attribute>' for v in (1, 2))
    (path := tmp_path / "a.xdmf").write_text(
        '<Xdmf><Domain><Grid><Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>'
        f"<Geometry><DataItem>0 0 0 1 0 0 0 1 0</DataItem></Geometry>{arrays}</Grid></Domain></Xdmf>"
    )
    assert read_grid(path).vertex_fields["f"].tolist() == [1, 1, 1]
    assert "several arrays named ['f']" in caplog.text
