"""Which voxels of a scan training reads, and how they become rows of numbers."""
