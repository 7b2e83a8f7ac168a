import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctpddr import InputError
from ctpddr.io.readers.table import load_angles
from ctpddr.pipeline.loading import read_scan
from tests.io import samples


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0\n22.5\n45\n",
        "Winkel (°)\r\n\r\n0\r\n22,5\r\n45\r\n\r\n",
        "0,0\n22,5\n45,0",
        "0;22,5;45",
        "0,22.5,45",
        "[0, 22.5, 45]",
        "0 22,5 45",
        "# made on 1.2.2024\n0 # first\n2.25e1\n+45\n",
        "view,angle\n0,0\n1,22.5\n2,45\n",
        'time;"theta, deg"\n7;"0"\n9;"22,5"\n12;"45"\n;\n',
        "file,angle,note\na.tif,0,ok\nb.tif,22.5,ok\nc.tif,45,ok\n",
        "1\t0\n2\t22.5\n3\t45\n",
    ],
)
def test_angle_files(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    assert load_angles(tmp_path / "a.txt")[0].tolist() == [0, 22.5, 45]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n1,2\n2,4\n", "one number or two"),
        ("0\n1\n2x\n", "line 3"),
        ("5 7\n9 8\n", "which column"),
        ("1 2\n3\n", "line 2"),
        ("view,angle\n0,\n1,5\n2,9\n", "line 2"),
        ("view\n0\n1\n2\n", "only numbers the views"),
        ("notes\n", "no table"),
    ],
)
def test_unclear_angle_files_are_refused(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        load_angles(tmp_path / "a.txt")


@pytest.mark.parametrize(("mark", "point"), [",.", ";,", "\t,", " .", " ,"])
@pytest.mark.parametrize("labels", [None, "numbers", "angles"])
def test_sinogram_tables(tmp_path, mark, point, labels):
    rows = [[f"{value:.6f}".replace(".", point) for value in row] for row in samples.sinogram()]
    if labels:
        first = range(samples.VIEWS) if labels == "numbers" else range(90, 270, 6)
        rows = [[str(label), *row] for label, row in zip(first, rows, strict=True)]
        rows.insert(0, ["view" if labels == "numbers" else "angle", *map(str, range(samples.BINS))])
    (tmp_path / "a.csv").write_text("\n".join(mark.join(row) for row in rows))
    scan = read_scan(tmp_path / "a.csv")
    assert_allclose(scan.sinogram, samples.sinogram(), atol=1e-6)
    assert_allclose(np.degrees(scan.geometry.angles), samples.DEGREES + 90 * (labels == "angles"))
