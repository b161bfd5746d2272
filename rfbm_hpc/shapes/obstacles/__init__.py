"""Balls cut out of any bounded shape of two or three dimensions."""
