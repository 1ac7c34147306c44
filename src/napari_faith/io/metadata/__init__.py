"""The metadata of scans on disk: axes, geometry, text headers and the records of masks."""
