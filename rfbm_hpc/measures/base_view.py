"""What a measurement declares itself to be. Its file stores this, and the analysis follows it."""

from typing import Literal

from rfbm_hpc.geometry.domain_place import Place
from rfbm_hpc.schema import Table


class Law(Table):
    """A power law to fit: of a density against the distance from a place, or else against time."""

    symbol: str = "kappa"
    sums: str = "batch_counts"  # the dataset that, over `batch_samples`, follows the law
    on_request: bool = False  # fitted only if a range is given
    place: Place | None = None
    ends: tuple[float | None, float | None] = (0, None)  # where the place is on the bins' axis
    straight: bool = True  # the place has no curvature, and no other wall bends the distance
    of_alpha: tuple[float, float] | None = None  # against time, theory expects [0]·α + [1]
    of_losses: bool = False  # it is the work of an absorbing wall


class View(Table):
    """`curves` are any estimates, and a `spread` is a mean square that may level off. A `profile`
    and a `map` are densities along one axis and several; `bars` are those of named parts.
    A curve `q` is drawn with the dataset `q_free`, a free walk's values, if there is one.
    """

    form: Literal["curves", "spread", "profile", "map", "bars", "paths", "exits"] = "curves"
    quantities: dict[str, str] | None = None  # with labels, the law's first; else all estimates
    along: Literal["axis", "radius", "distance", "angle"] | None = None  # of a profile
    words: str = ""  # for that axis, or that of curves
    symbol: str = ""
    dimensions: int | None = None  # the power of length in a bin's volume, if not the domain's
    law: Law | None = None
    sign: int = 1  # curves are fitted and drawn times this
