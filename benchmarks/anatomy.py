"""The routes that fibres take in the Allen atlas, with and without the remedies of `allen_brain`.

    python benchmarks/anatomy.py FOLDER

FOLDER holds the two files that input_decks/real/allen_brain.toml names, and receives the results.
"""

import copy
import os
import sys
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck

DECK = Path(__file__).parent.parent / "input_decks/real/allen_brain.toml"
FIBRES = 512


def decks():
    shipped = tomllib.loads(DECK.read_text())
    shipped["run"]["particles"] = FIBRES
    shipped["measure"] = {"trajectories": {"particles": FIBRES}}
    plain = copy.deepcopy(shipped)
    del plain["wall"], plain["domain"]["barriers"]
    plain["domain"]["exclude_labels"] = "VS"
    return {"plain": plain, "shipped": shipped}


def report(paths, pixels):
    def within(labels, *names):
        return np.isin(labels, [n for name in names for n in pixels.ontology.family(name)])

    entries, shortcuts, reached = Counter(), 0, 0
    samples = at_medulla = at_others = 0
    for path in paths:
        cells = ((path[~np.isnan(path[:, 0])] - pixels.low) // pixels.pixel).astype(int)
        labels = pixels.labels[tuple(cells.T)]
        last = labels[cells[:, 0] >= pixels.extent[0, 1] - 4]
        samples, at_medulla = samples + len(labels), at_medulla + within(last, "MY").sum()
        at_others += (~within(last, "MY")).sum()
        named = labels[~within(labels, "root (unassigned)")]
        shortcuts += (within(named[:-1], "BS", "CB") & within(named[1:], "CTX")).any()
        if (cerebrum := np.flatnonzero(within(named, "CH"))).size:
            reached, before, first = reached + 1, named[cerebrum[0] - 1], named[cerebrum[0]]
            if not within(first, "CTX"):
                entries["the basal nuclei"] += 1
            elif within(before, "BS", "CB"):
                entries["the cortex, straight from the brainstem or cerebellum"] += 1
            else:
                entries["the cortex, through a tract"] += 1
    print(f"  {reached} fibres reach the cerebrum. They enter {dict(entries)}")
    print(f"  {shortcuts} go straight into the cortex at any time")
    print(f"  the last 0.1 mm hold {at_medulla / samples:.2%} of the samples in the medulla,")
    print(
        f"  and {at_others / samples:.2%} elsewhere; {np.isnan(paths[:, -1, 0]).sum()} fibres leave"
    )


def main(folder):
    os.chdir(folder)
    for name, tables in decks().items():
        print(name)
        paths = rfbm_hpc.run(tables, output=f"{name}.h5", quiet=True)[
            "trajectories"
        ].position.values
        report(paths, Deck(tables).case(0).domain.pixels)


if __name__ == "__main__":
    main(*sys.argv[1:])
