"""Refinements of a direct image by Gauss–Newton steps, on voxels or on ellipsoids."""
