"""Histograms of the position."""
