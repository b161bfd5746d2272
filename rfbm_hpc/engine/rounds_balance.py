"""Deals the unfinished particles out evenly. No rank needs to know what every other holds."""

import numpy as np

from rfbm_hpc.engine.world import World
from rfbm_hpc.stepping.particles import Lot, joined


def deal(world: World, lots: list[Lot]) -> list[Lot]:
    """Line up all ranks' particles, and give each rank its share of the line. Collective."""
    mine = np.array([sum(map(len, lots))], np.int64)
    total, place = int(world.total(mine)[0]), int(world.total_before(mine)[0])
    each, extra = divmod(total, world.size)
    outgoing: dict[int, list[Lot]] = {}
    for lot in joined(lots):
        while lot:
            rank = place // (each + 1) if place < extra * (each + 1) else (place - extra) // each
            part, lot = lot.split(int(world.share_start(total, rank + 1)) - place)
            outgoing.setdefault(rank, []).append(part)
            place += len(part)
    received = world.exchange(
        outgoing, len(world.my_share(total)), lambda part: sum(map(len, part))
    )
    return [lot for part in received for lot in part]
