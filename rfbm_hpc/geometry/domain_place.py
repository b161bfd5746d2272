"""What a shape declares about a point, for theory and fits to follow from."""

from rfbm_hpc.schema import Table


class Place(Table):
    """A wall, a corner or a tip, from which distances are counted."""

    walls: int | None = None  # how many meet there, if it is as if they met at right angles
    half_angle: float | None = None  # of a tip, in degrees
