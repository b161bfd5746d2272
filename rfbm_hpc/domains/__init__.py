"""The shapes. Each file holds a family's deck tables, compiled geometry and default measurements."""

from rfbm_hpc.domains.ball import Disk
from rfbm_hpc.domains.base import Domain
from rfbm_hpc.domains.box import Free, HalfLine, Interval

SHAPES: dict[str, type[Domain]] = {
    "free": Free,
    "half_line": HalfLine,
    "interval": Interval,
    "disk": Disk,
}
