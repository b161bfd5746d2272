"""Reads a deck, and joins its tables into frozen cases."""
