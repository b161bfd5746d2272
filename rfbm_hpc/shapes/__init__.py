"""The shapes. Each file holds a family's deck tables, compiled geometry and default measurements."""

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.shapes.ball import Disk, Sphere
from rfbm_hpc.shapes.box import Box, Free, HalfLine, Interval
from rfbm_hpc.shapes.ellipse import Ellipse
from rfbm_hpc.shapes.mask.table import Mask
from rfbm_hpc.shapes.polygon.star import Star
from rfbm_hpc.shapes.polygon.table import Polygon
from rfbm_hpc.shapes.ring import Ring
from rfbm_hpc.shapes.wedge import Cone, Sector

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
