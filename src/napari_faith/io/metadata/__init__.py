"""What files say about their voxels: axes, geometry and text headers."""
