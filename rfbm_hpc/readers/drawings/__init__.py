"""Readers of lines: outlines of tissue, and traced fibres."""
