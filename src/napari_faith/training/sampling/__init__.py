"""Sampling chooses which voxels of a scan training reads, and turns them into rows of numbers."""
