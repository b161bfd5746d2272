"""The shapes. Each file holds a family's deck tables, compiled geometry and default measurements."""

from rfbm_hpc.domains.ball import Disk, Sphere
from rfbm_hpc.domains.base import Domain
from rfbm_hpc.domains.box import Box, Free, HalfLine, Interval
from rfbm_hpc.domains.mask import Mask
from rfbm_hpc.domains.polygon import Polygon
from rfbm_hpc.domains.ring import Ring
from rfbm_hpc.domains.star import Star
from rfbm_hpc.domains.wedge import Cone, Sector

SHAPES: dict[str, type[Domain]] = {
    "free": Free,
    "half_line": HalfLine,
    "interval": Interval,
    "box": Box,
    "disk": Disk,
    "sphere": Sphere,
    "ring": Ring,
    "sector": Sector,
    "cone": Cone,
    "star": Star,
    "polygon": Polygon,
    "mask": Mask,
}
