"""Bin volumes for any shape: the chords that lines cut from it, integrated across the lines."""
