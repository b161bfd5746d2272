"""The regions that particles walk in, and the volumes of bins within them.

A shape has two parts: a `Domain`, which is its deck table, and a `Shape`, which is the geometry that
compiled kernels use. `shapes/ellipse.py` is the smallest example of both.
"""
