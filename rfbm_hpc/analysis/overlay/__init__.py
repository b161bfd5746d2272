"""Grids laid over the files that they came from: as images, and beside a micrograph."""
