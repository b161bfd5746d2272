"""Readers of the files that describe tissue: images, volumes, outlines, points and ontologies.

They turn bytes into arrays, and know nothing of decks or kernels. What a file declares, such as a
unit or a coordinate system, is used, or the file is refused with a `ReadError`. What a file leaves
open is settled by a key of the deck, which the refusal names.
"""
