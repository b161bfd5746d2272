"""Polygons, with or without holes, and the star."""
