import gzip

import nibabel
import numpy as np
import pytest

import fenicsbary as fb
from fenicsbary.config import config_of_files
from fenicsbary.formats.nifti import read_pair

AFFINE = np.array([[-2.0, 0, 0, 22], [0, 2, 0, -10], [0, 0, 3, -12], [0, 0, 0, 1]])


def blob(middle):
    i, j, k = np.ogrid[:24, :12, :8]
    return np.exp(-((i - middle) ** 2 + (j - 5.5) ** 2 + (1.5 * (k - 3.5)) ** 2) / 8).astype(np.float32)


@pytest.mark.parametrize("kind", [nibabel.Spm2AnalyzeImage, nibabel.AnalyzeImage, nibabel.Nifti1Pair])
def test_pairs_are_averaged_in_their_coordinates(tmp_path, kind):
    for name, middle in (("a", 7), ("b", 15)):
        kind(np.where(blob(middle) < 1e-9, np.nan, blob(middle)), AFFINE).to_filename(tmp_path / f"{name}.img")
    result = fb.solve(config_of_files(sorted(tmp_path.iterdir()), [1, 1]))
    assert result.summary["names"] == ["a", "b"]
    assert np.sqrt(8 * result.objective / result.summary["masses"]["barycenter"]) == pytest.approx(16, rel=0.01)
    result.save(tmp_path / "out", plots=False)
    written = nibabel.load(tmp_path / "out/barycenter.hdr")
    assert written.affine == pytest.approx(nibabel.load(tmp_path / "a.hdr").affine)
    assert abs(written.get_fdata() - blob(11)).sum() < 0.03 * blob(11).sum()


def test_either_half_names_the_pair_and_a_bad_one_is_refused(tmp_path):
    nibabel.AnalyzeImage(blob(7), AFFINE).to_filename(tmp_path / "a.img")
    whole, voxels = read_pair(tmp_path / "a.hdr"), (tmp_path / "a.img").read_bytes()
    (tmp_path / "a.img").write_bytes(voxels[:-4])
    with pytest.raises(fb.InputError, match="shorter than its header declares"):
        read_pair(tmp_path / "a.hdr")
    (tmp_path / "a.img").unlink()
    with pytest.raises(fb.InputError, match=r"a\.img is missing"):
        read_pair(tmp_path / "a.hdr")
    (tmp_path / "a.IMG.gz").write_bytes(gzip.compress(voxels))
    assert (read_pair(tmp_path / "a.IMG.gz").values == whole.values).all()
    nibabel.AnalyzeImage(blob(7) - blob(15), AFFINE).to_filename(tmp_path / "signed.img")
    with pytest.raises(fb.InputError, match="clip it at 0, or average its positive and its negative part apart"):
        read_pair(tmp_path / "signed.img")
