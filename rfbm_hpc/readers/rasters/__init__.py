"""One reader for each format of pixels or voxels."""
