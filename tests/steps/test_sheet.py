"""Columns, discs, flat maps and smoothing, on shapes whose geodesics are known."""

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from support import rim_phantoms as shapes
from vasopipe.cli.main import main
from vasopipe.interfaces import CorticalColumns, Flatten, LayerSmooth
from vasopipe.steps.layers import assign_layers, cortical_depth
from vasopipe.steps.sheet import find_sheet, flat_disc, smooth_in_layers

HALF = 2.75 / 2


def build(shape, size, voxel=0.3, **more):
    phantom = shapes.make_phantom(shape, voxel, size, **more)
    depth = cortical_depth(phantom.rim, phantom.affine)
    points = nib.affines.apply_affine(depth.affine, depth.indices) @ phantom.rotation
    return phantom, depth, points


@pytest.mark.parametrize(("radius", "tilt"), [(3.5, (0, 0, 0)), (6, (20, 15, 30))])
def test_a_cylinder_is_unrolled(radius, tilt):
    phantom, depth, points = build(shapes.cylinder(radius), 30, tilt=tilt)
    sheet, middle = find_sheet(depth), radius + HALF
    disc = flat_disc(sheet, sheet.nearest(phantom.rotation @ (middle, 0, 0)), 10)
    x, y, z = points[disc.voxels].T
    unrolled = np.column_stack([middle * np.arctan2(y, x), z])
    true, found = pdist(unrolled[::41]), pdist(disc.uv[::41])
    assert np.abs(found - true)[true > 5].mean() < 0.03 * true[true > 5].mean()
    assert disc.distortion < 0.03
    volume = len(disc.voxels) * 0.3**3
    assert volume == pytest.approx(np.pi * 10**2 * 2 * HALF, rel=0.05)


def test_a_disc_on_a_sphere_is_its_cap():
    _, depth, points = build(shapes.sphere(8), 24)
    sheet, middle = find_sheet(depth), 8 + HALF
    inside = sheet.to_voxels(sheet.disc(sheet.nearest((0, 0, middle)), 9), False)
    arc = middle * np.arccos(points[:, 2] / np.linalg.norm(points, axis=1))
    assert inside[arc < 8.2].all()
    assert not inside[arc > 9.8].any()


@pytest.fixture(scope="module")
def banks():
    """Two banks with one voxel of CSF between them, and which one each voxel is in."""
    _, depth, points = build(lambda p, t: (t + 0.15 - np.abs(p[0]), 0, 0), (8, 15, 15))
    return depth, points[:, 0] > 0


def test_columns_span_the_depth_of_one_bank(banks):
    depth, side = banks
    sheet = find_sheet(depth)
    column = sheet.to_voxels(sheet.columns(1.5)[0], -1)
    assert set(np.bincount(column, side) / np.bincount(column)) == {0, 1}
    assert np.bincount(column, depth.equidist) / np.bincount(column) == pytest.approx(0.5, abs=0.03)
    assert 1.9 < 2 * 15**2 / (column.max() + 1) < 4  # mm²; packed hexagons would have 1.95
    assert side[sheet.to_voxels(sheet.disc(sheet.nearest((1.5, 0, 0)), 20), False)].all()


def test_smoothing_keeps_to_its_bank_and_layer(banks):
    depth, side = banks
    layers = assign_layers(depth.equivol, 3)
    values = layers + 10.0 * side
    values[::17] = np.nan
    np.testing.assert_allclose(smooth_in_layers(values, depth, layers, 4), values, rtol=1e-4)


@pytest.mark.parametrize("fwhm", [0.6, 3])
@pytest.mark.parametrize("voxel", [0.3, (0.3, 0.25, 0.6)])
def test_the_width_is_a_true_fwhm(fwhm, voxel):
    _, depth, points = build(shapes.plane, (5, 14, 14), voxel)
    centre = np.linalg.norm(points, axis=1).argmin()
    spike = np.arange(len(points)) == centre
    spread = smooth_in_layers(spike * 1.0, depth, assign_layers(depth.equivol, 3), fwhm)
    variance = spread @ (points - points[centre])[:, 1:] ** 2 / spread.sum()
    assert np.sqrt(8 * np.log(2) * variance) == pytest.approx(fwhm, rel=0.02)


def test_commands_and_interfaces(tmp_path, capsys):
    phantom = shapes.make_phantom(shapes.cylinder(4), 0.4, (16, 16, 16))
    nib.save(nib.Nifti1Image(phantom.rim, phantom.affine), rim := tmp_path / "rim.nii")
    coarse = nib.affines.from_matvec(0.9 * np.eye(3), [-9] * 3)
    height = np.broadcast_to(0.9 * np.arange(21) - 9, (21, 21, 21))
    series = np.stack([height, -height], axis=3)
    nib.save(nib.Nifti1Image(series, coarse), image := tmp_path / "z.nii")

    def run(interface):
        return interface.run(cwd=str(tmp_path)).outputs

    columns = nib.load(run(CorticalColumns(rim=rim, width=2.0)).columns).get_fdata()
    assert np.array_equal(columns > 0, phantom.rim == 3)
    smoothed = nib.load(run(LayerSmooth(rim=rim, image=image, fwhm=1.0)).smoothed).get_fdata()
    z = phantom.affine[2, 3] + 0.4 * np.arange(40)
    assert np.nanmax(abs(smoothed[..., 0] - z)[:, :, 8:-8]) < 0.05
    flat = nib.load(run(Flatten(rim=rim, image=image, centre=(0, 5.4, 0), radius=6.0)).flat)
    v = flat.affine[1, 3] + 0.4 * np.arange(flat.shape[1])
    assert flat.shape[2:] == (3, 2)
    assert np.nanmean(abs(flat.get_fdata()[..., 0] - v[:, None])) < 0.4

    where = ["flatten", "--rim", str(rim), "-o", str(tmp_path), "--centre"]
    assert main([*where, "0", "-5.4", "0"]) == 0
    assert main([*where, "20", "20", "20"]) == 2
    assert "not voxel indices" in capsys.readouterr().err
