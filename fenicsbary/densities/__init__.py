"""Expressions, images, voxels and mesh data as values at the Gauss points."""
