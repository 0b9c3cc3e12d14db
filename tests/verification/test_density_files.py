"""Translated shapes meet at their weighted mean, from each kind of file and back into it."""

import nibabel
import numpy as np
import pytest
import trimesh
from PIL import Image

import fenicsbary as fb

WEIGHTS = [2, 1]


def ell(shape, corner, arm):
    """An L with arms of two lengths, which shows every turn and flip."""
    values = np.zeros(shape)
    for lengths in ([3 * arm, arm, arm], [arm, 2 * arm, arm]):
        values[tuple(slice(c, c + n) for c, n in zip(corner, lengths, strict=False))] = 1
    return values


def centre(values):
    return np.indices(values.shape).reshape(values.ndim, -1) @ values.ravel() / values.sum()


def assert_same_shape(found, exact):
    """Edges may blur by about a pixel, so the half level is compared."""
    assert found.shape == exact.shape
    assert centre(found) == pytest.approx(centre(exact), abs=0.15)
    assert np.count_nonzero((found > 0.5 * np.median(found[exact > 0])) != exact) < 0.1 * exact.sum()


def meet(paths, folder, **options):
    result = fb.barycenter(paths, weights=WEIGHTS, **options)
    assert result.converged
    result.save(folder / "out", plots=False)
    return result


def test_pictures_meet_upright_and_alike_in_every_form(tmp_path):
    pictures = [(255 * ell((30, 45), corner, 5)).astype(np.uint8) for corner in ((2, 5), (11, 29))]
    exact, arrays = ell((30, 45), (5, 13), 5), []
    forms = {
        "dark.png": lambda ink: 255 - ink,
        "light.bmp": lambda ink: ink,
        "one bit.gif": lambda ink: ink == 0,
        "deep.tif": lambda ink: 257 * ink.astype(np.uint16),
        "transparent.png": lambda ink: np.dstack([0 * ink, ink]),
    }
    for name, form in forms.items():
        paths = [tmp_path / f"{number} {name}" for number in (1, 2)]
        for picture, path in zip(pictures, paths, strict=True):
            Image.fromarray(form(picture)).save(path)
        arrays.append(np.asarray((result := fb.barycenter(paths, weights=WEIGHTS)).barycenter))
        assert arrays[-1] == pytest.approx(arrays[0], abs=1e-9)
    assert arrays[0].sum() == pytest.approx(exact.sum(), rel=5e-3)
    result.save(tmp_path / "out", plots=False)
    assert_same_shape(1 - np.asarray(Image.open(tmp_path / "out/barycenter.png")) / 255, exact)


def test_scans_meet_in_the_scanners_coordinates(tmp_path):
    """The second has the same voxels, stored with other axes; its affine alone moves it."""
    values, affine = ell((14, 12, 8), (1, 2, 2), 4), np.diag([-2.0, 2.5, 3, 1])
    moved = affine @ trimesh.transformations.translation_matrix([6, 3, 0])
    nibabel.Nifti1Image(values, affine).to_filename(tmp_path / "a.nii")
    nibabel.Nifti1Image(values.transpose(2, 0, 1), moved[:, [2, 0, 1, 3]]).to_filename(tmp_path / "b.nii")
    meet([tmp_path / "a.nii", tmp_path / "b.nii"], tmp_path)
    scan = nibabel.load(tmp_path / "out/barycenter.nii")
    assert scan.affine == pytest.approx(affine)
    assert_same_shape(scan.get_fdata(), ell((20, 15, 8), (3, 3, 2), 4))
    assert scan.get_fdata().sum() == pytest.approx(values.sum(), rel=5e-3)


def test_text_voxels_meet(tmp_path):
    paths = [tmp_path / "a.txt.gz", tmp_path / "b.txt.gz"]
    for path, corner in zip(paths, [(1, 1, 6), (4, 4, 3)], strict=True):
        np.savetxt(path, ell((16,) * 3, corner, 4).T.ravel(), "%g")
    meet(paths, tmp_path)
    found = np.loadtxt(tmp_path / "out/barycenter.txt.gz").reshape(16, 16, 16).T
    assert_same_shape(found, ell((16,) * 3, (2, 2, 5), 4))


def test_balls_meet_as_the_ball_of_the_mean_centre_and_radius(tmp_path):
    for name, radius, at in (("a.stl", 9, [10, 0, 5]), ("b.stl", 12, [16, -3, 5])):
        trimesh.creation.icosphere(3, radius).apply_translation(at).export(tmp_path / name)
    meet([tmp_path / "a.stl", tmp_path / "b.stl"], tmp_path, cells=[4, 4, 4])
    surface = trimesh.load(tmp_path / "out/barycenter.stl")
    assert surface.is_watertight
    assert surface.center_mass == pytest.approx([12, -1, 5], abs=0.1)
    assert surface.volume == pytest.approx(trimesh.creation.icosphere(3, 10).volume, rel=0.03)


def test_samples_meet(tmp_path):
    cloud = np.random.default_rng(0).normal(size=(4000, 2)) * [1, 2]
    for name, shift in (("a.csv", [100, 0]), ("b.csv", [106, -3])):
        np.savetxt(tmp_path / name, cloud + shift, delimiter=";")
    meet([tmp_path / "a.csv", tmp_path / "b.csv"], tmp_path)
    *positions, masses = np.loadtxt(tmp_path / "out/barycenter.csv", delimiter=",", skiprows=1).T
    assert masses.sum() == pytest.approx(4000, rel=5e-3)
    assert np.average(positions, 1, masses) == pytest.approx(np.add(cloud.mean(axis=0), [102, -1]), abs=0.03)
    assert np.cov(positions, aweights=masses).diagonal() == pytest.approx(cloud.var(axis=0), rel=0.1)
