"""The shapes, and `SHAPES`, which lists them by their name in a deck."""

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.shapes.ball import Disk, Ring, Sphere
from rfbm_hpc.geometry.shapes.box import Box, Free, HalfLine, Interval
from rfbm_hpc.geometry.shapes.ellipse import Ellipse
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.polygon import Polygon
from rfbm_hpc.geometry.shapes.star import Star
from rfbm_hpc.geometry.shapes.wedge import Cone, Sector

SHAPES: dict[str, type[Domain]] = {
    "free": Free,
    "half_line": HalfLine,
    "interval": Interval,
    "box": Box,
    "disk": Disk,
    "sphere": Sphere,
    "ring": Ring,
    "ellipse": Ellipse,
    "sector": Sector,
    "cone": Cone,
    "star": Star,
    "polygon": Polygon,
    "mask": Mask,
}
