"""Fits, figures, exports and comparisons with micrographs. They all work from result files.

`measurement` gives a uniform view of what a result holds. The package `fitting` finds its power
laws, and `plots` draws it. `export`, `images` and `comparison` carry it to and from other programs.
Every file that they make is written by `output`.
"""
