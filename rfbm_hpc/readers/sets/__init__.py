"""Masks that are several files, in a folder or a zip."""
