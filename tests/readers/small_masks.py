"""One small label image, and the cases that decks make of files that hold it."""

from pathlib import Path

import numpy as np

from rfbm_hpc.deck import advice
from rfbm_hpc.deck.deck import Deck
from support import deck

INDICES = np.zeros((12, 16), np.uint8)  # rows × columns
INDICES[1:11, 1:6], INDICES[1:5, 6:15], INDICES[5:8, 6:11] = 1, 2, 3
TISSUE = INDICES > 0
SWC = "# id type x y z r parent\n1 1 0 0 0 1 -1\n2 2 1.5 0 0 1 1\n3 2 2 1 0 1 2\n"


def labelled(*ids, dtype=np.uint32):
    return np.array([0, *ids], dtype)[INDICES]


def source(content, tree=None, tables=(), **keys):
    Path("mask").write_bytes(content)
    if tree:
        Path("tree.csv").write_text("id,parent,acronym\n" + tree.replace(" ", "\n"))
        keys["ontology"] = "tree.csv"
    domain = {"shape": "mask", "file": "mask", **keys}
    return deck(domain=domain, noise={"sigma": 0.01}, **dict(tables))


def built(*arguments, **keys):
    return Deck(source(*arguments, **keys)).case(0)


def pixels(*arguments, **keys):
    return built(*arguments, **keys).domain.pixels


def said(*arguments, **keys):
    return " ".join(advice.warnings(built(*arguments, **keys)))
