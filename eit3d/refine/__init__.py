"""Refinements of a direct image by nonlinear least squares, on sharp shapes, on voxels or on ellipsoids."""
