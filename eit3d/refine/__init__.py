"""Refinements of a direct image by nonlinear least squares, on voxels or on ellipsoids."""
