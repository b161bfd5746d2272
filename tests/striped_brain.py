"""A tiny atlas with an ontology and two hemispheres, and a deck that walks in it."""

import nrrd
import numpy as np

from support import deck

TREE = """id,parent,acronym,name
1,,root,the whole brain
2,1,CTX,Cerebral cortex
3,2,MO,"Motor area, layer 1"
4,2,VIS,Visual area
5,1,BS,Brain stem
6,5,MB,Midbrain
7,6,DR,Dorsal raphe
8,6,CS,Superior central nucleus
9,1,OB,Olfactory bulb
10,5,P,Pons
"""


def brain(folder, depth=None):
    """Stripes along y, mirrored about x = 0, with x growing to the left. The pons has no voxels."""
    labels = np.zeros((20, 18), "u1")
    labels[2:18, 1:17] = np.repeat([3, 4, 2, 1, 7, 8, 6, 9], 2)
    labels = np.repeat(labels[..., None], depth or 2, axis=2)
    header = {"space": "left-posterior-superior", "space directions": 10 * np.eye(3)}
    header |= {"space origin": [-95, 5, 5], "space units": ["um"] * 3}
    nrrd.write(str(folder / "brain.nrrd"), labels, header)
    (folder / "tree.csv").write_text(TREE)
    files = {"file": str(folder / "brain.nrrd"), "ontology": str(folder / "tree.csv")}
    section = {} if depth else {"slice": {"axis": "z", "index": 0}}
    return {"shape": "mask", "frame": "file", "unit": "um", **files, **section}


def walk(domain, measure, particles=64, steps=200, **tables):
    start = {"position": [45, 90, 25][: 2 if "slice" in domain else 3]}
    noise = {"sigma": 3, "method": "stream"}
    return deck(particles, steps, 1.4, domain, noise=noise, start=start, measure=measure, **tables)
