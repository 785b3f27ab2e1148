"""Simulated rims whose depth is known in closed form. Voxels are labelled by their centres.

A shape maps world points (3, ...) to their height above WM and to the two principal curvatures of
the WM surface below them (positive on a crown). Columns are straight and thickness is constant.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, spatial
from scipy.spatial.transform import Rotation


@dataclass(frozen=True)
class Phantom:
    rim: np.ndarray
    affine: np.ndarray
    shape: object
    thickness: float
    rotation: np.ndarray

    def geometry(self, world):
        return self.shape(self.rotation.T @ world.T, self.thickness)

    def truth(self, depth):
        """Equi-volume depth, equi-distant depth and normals at the voxels of a result."""
        world = depth.indices @ depth.affine[:3, :3].T + depth.affine[:3, 3]
        height, k1, k2 = self.geometry(world)

        def volume(h):
            return h + (k1 + k2) * h**2 / 2 + k1 * k2 * h**3 / 3

        normals = [(self.geometry(world + step)[0] - height) / 1e-5 for step in 1e-5 * np.eye(3)]
        equivol = volume(height) / volume(self.thickness)
        return equivol, height / self.thickness, np.transpose(normals)


def plane(points, thickness):
    return points[0] + thickness / 2, 0.0, 0.0


def sphere(radius):
    return lambda p, _: (np.linalg.norm(p, axis=0) - radius, 1 / radius, 1 / radius)


def cylinder(radius):
    return lambda p, _: (np.hypot(p[0], p[1]) - radius, 1 / radius, 0.0)


def torus(radius, ring=6.5):
    def shape(p, _):
        out = np.hypot(p[0], p[1]) - ring
        distance = np.hypot(out, p[2])
        cosine = out / np.maximum(distance, 1e-9)
        return distance - radius, 1 / radius, cosine / (ring + radius * cosine)

    return shape


def folded_sheet(radius, half_angle=np.pi / 2):
    """Crowns and fundi of inner `radius`: arcs that meet where the curvature changes sign."""

    def shape(p, thickness):
        middle = radius + thickness / 2
        width, drop = 2 * middle * np.sin(half_angle), middle * np.cos(half_angle)
        x = np.abs((p[0] + width) % (2 * width) - width)  # a crown at 0, a fundus at `width`
        on_crown = x * np.cos(half_angle) < (p[1] + drop) * np.sin(half_angle)
        crown = np.hypot(x, p[1] + drop) - radius
        fundus = radius + thickness - np.hypot(x - width, p[1] - drop)
        height = np.where(on_crown, crown, fundus)
        return height, np.where(on_crown, 1 / radius, -1 / (radius + thickness)), 0.0

    return shape


def wavy_sheet(radius, wavelength):
    """A sine wave at mid-depth, whose curvature changes smoothly; `radius` is the tightest."""

    def shape(p, thickness):
        q = 2 * np.pi / wavelength
        amplitude = 1 / (q**2 * (radius + thickness / 2))
        samples = np.arange(p[0].min() - 5, p[0].max() + 5, 0.02)
        curve = spatial.KDTree(np.column_stack([samples, amplitude * np.cos(q * samples)]))
        x = samples[curve.query(p[:2].T)[1]]
        slope = -amplitude * q * np.sin(q * x)
        norm = np.hypot(1, slope)
        above = (p[1] - amplitude * np.cos(q * x) - slope * (p[0] - x)) / norm
        middle = amplitude * q**2 * np.cos(q * x) / norm**3
        return above + thickness / 2, middle / (1 - middle * thickness / 2), 0.0

    return shape


def inside_out(shape):
    """The same ribbon with WM and CSF exchanged."""

    def flipped(p, thickness):
        height, k1, k2 = shape(p, thickness)
        return thickness - height, -k1 / (1 + k1 * thickness), -k2 / (1 + k2 * thickness)

    return flipped


def make_phantom(shape, voxel, size, *, thickness=2.75, tilt=(0, 0, 0), seed=0):
    """A filled rim over `size` mm, turned by `tilt` degrees and shifted by part of a voxel."""
    voxel = np.broadcast_to(voxel, 3).astype(float)
    grid = np.maximum(np.round(np.divide(size, voxel)), 1).astype(int)
    affine = np.diag([*voxel, 1.0])
    affine[:3, 3] = (np.random.default_rng(seed).uniform(-0.5, 0.5, 3) - (grid - 1) / 2) * voxel
    rotation = Rotation.from_euler("xyz", tilt, degrees=True).as_matrix()
    world = np.indices(grid).reshape(3, -1).T * voxel + affine[:3, 3]
    height = shape(rotation.T @ world.T, thickness)[0].reshape(grid)
    rim = np.select([height < 0, height > thickness], [2, 1], 3).astype(np.uint8)
    return Phantom(rim, affine, shape, thickness, rotation)


def borders_only(rim):
    """Keep only the border voxels that share a face with GM."""
    return rim * ndimage.binary_dilation(rim == 3)


# The shapes whose errors docs/validation.md sums up: shape, size in mm, thickness and tilt.
SHAPES = {
    "sphere, WM inside": (sphere(1.2), 10, 2.5, (0, 0, 0)),
    "sphere, WM outside": (inside_out(sphere(2)), 12, 3, (0, 0, 0)),
    "cylinder, WM inside": (cylinder(1.2), (11, 11, 2.4), 3, (0, 0, 0)),
    "cylinder, WM outside": (inside_out(cylinder(2)), (11, 11, 2.4), 2.5, (0, 0, 0)),
    "tilted torus": (torus(1.5), (23, 23, 18), 2.5, (25, 15, 0)),
    "sine wave": (wavy_sheet(1.5, 14), (28, 10, 2.4), 2.75, (0, 0, 0)),
    "half circles, tilted": (folded_sheet(1.5), (24, 16, 8), 2.75, (15, 10, 5)),
    "half circles, along an axis": (folded_sheet(1.5), (23, 11, 2.4), 2.75, (0, 0, 0)),
}


def mean_errors(phantom, depth):
    """Mean absolute errors of equi-volume depth, equi-distant depth and thickness (mm)."""
    equivol, equidist, _ = phantom.truth(depth)
    errors = depth.equivol - equivol, depth.equidist - equidist, depth.thickness - phantom.thickness
    return np.abs(errors).mean(axis=1)


def standard_phantom(name, voxel, seed=0):
    shape, size, thickness, tilt = SHAPES[name]
    return make_phantom(shape, voxel, size, thickness=thickness, tilt=tilt, seed=seed)
