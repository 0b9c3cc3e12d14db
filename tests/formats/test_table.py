"""Tables that can be read in two ways."""

import pytest

from fenicsbary.formats.samples import read_samples

POINTS = [[10.5, 20.25], [11.5, 21.5]]


@pytest.mark.parametrize(
    ("text", "positions", "warning"),
    [
        (",0,1\n0,10.5,20.25\n1,11.5,21.5\n", POINTS, "columns 0, 1 are read as x, y"),
        ("\t0\t1\n0\t10.5\t20.25\n1\t11.5\t21.5\n", POINTS, "columns 0, 1 are read as x, y"),
        (",0\n0,10.5\n1,11.5\n", [[10.5], [11.5]], "columns 0 are read as x"),
        ("Unnamed: 0,0,1\n0,10.5,20.25\n1,11.5,21.5\n", POINTS, "columns 0, 1 are read as x, y"),
        ("Unnamed: 0,lon,lat\n0,10.5,20.25\n1,11.5,21.5\n", POINTS, "columns lon, lat are read as x, y"),
        ("0,1,weight\n10.5,20.25,2\n11.5,21.5,3\n", POINTS, "read as x, y, weight"),
        ("0,1\n10.5,20.25\n11.5,21.5\n", [[0, 1], *POINTS], "default header of pandas"),
        ("0,5.5\n1,7.5\n2,9.5\n", [[0, 5.5], [1, 7.5], [2, 9.5]], "index of pandas"),
        ("height\n1,5\n2\n3,75\n", [[1.5], [2], [3.75]], "read as decimal marks"),
        ("Height (m)\n1,5\n-2,25\n", [[1.5], [-2.25]], "read as decimal marks"),
        ("Wells of the valley\n1,5\n2,25\n", [[1, 5], [2, 25]], "read as separators"),
        ("x;count\n1;950\n2;12,500\n", [[1], [2]], "12,500 is read as 12.5, not as 12500"),
        ("x;count\n1;950\n2;12.500\n", [[1], [2]], "12.500 is read as 12.5, not as 12500"),
        ("x\tcount\n1\t950\n2\t12.500\n", [[1], [2]], "12.500 is read as 12.5, not as 12500"),
        ("x\n950\n1,200\n", [[950], [1.2]], "1,200 is read as 1.2, not as 1200"),
    ],
)
def test_a_warning_tells_how_an_ambiguous_table_is_read(text, positions, warning, tmp_path, caplog):
    (tmp_path / "a.csv").write_text(text)
    assert read_samples(tmp_path / "a.csv", None).positions.tolist() == positions
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "positions"),
    [
        ("x;y\n0,5;1,125\n3;2\n", [[0.5, 1.125], [3, 2]]),
        ("x,y\n1.125,2\n", [[1.125, 2]]),
        ("x y\n1.125 2.250\n", [[1.125, 2.25]]),
        ("x,y\n0,1\n1,5\n2,7\n", [[0, 1], [1, 5], [2, 7]]),
        ("Survey\n1.5,2\n3,4\n", [[1.5, 2], [3, 4]]),
    ],
)
def test_a_table_with_one_reading_gets_no_warning(text, positions, tmp_path, caplog):
    (tmp_path / "a.csv").write_text(text)
    assert read_samples(tmp_path / "a.csv", None).positions.tolist() == positions
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
