"""Lazy access to voxels, by how they are stored: uncompressed, as one stream, or slice by slice."""
