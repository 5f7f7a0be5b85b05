"""What differs between the finders, which the parameter ``method`` chooses among."""

from dataclasses import dataclass
from typing import Literal

Method = Literal["paper", "deep"]
NETWORK_KERNELS = ("network", "binning")


@dataclass(frozen=True, kw_only=True)
class Finder:
    """One way of telling which voxels are HISA. All that follows, from labels to the catalogue, is shared."""

    name: Method
    searches_in_passes: bool
    """It repeats the spectral and spatial searches, whose scales are parameters (sections 2.2 to 2.4)."""
    detects_by_network: bool
    """The network gives its voxels, their depths and T_U, so another network's would need a new search."""
    sections: tuple[str, ...]
    """The sections of the parameters that are its own, and that other finders ignore."""
    kernels: tuple[str, ...]
    """The families of kernels that it detects with."""
    integral_noise_factor: float
    integral_error_floor: float
    """An integrated absorption's error is the noise's times that factor, with this share of it in quadrature."""

    in_tables: str
    """Follows "Found by hisadask with"."""
    in_reports: str
    """Follows "Found by"."""
    in_comparisons: str
    """Follows "the features of"."""
    left_to_network: str
    """What may mislead if a cube is unlike those that the network was trained on."""
    advice_if_none_is_reliable: str = ""


PAPER = Finder(
    name="paper",
    searches_in_passes=True,
    detects_by_network=False,
    sections=("spectral.", "spatial."),
    kernels=("spatial", "spectral", "interpolation", "shells"),
    integral_noise_factor=1.5,
    integral_error_floor=0.12,
    in_tables="the method of Gibson et al. (2005)",
    in_reports="the method of Gibson et al. 2005 (astro-ph/0503119)",
    in_comparisons="the paper's method",
    left_to_network="ratings (f_true and p_real)",
    advice_if_none_is_reliable="Try --method deep, which finds fainter and wider clouds.",
)
DEEP = Finder(
    name="deep",
    searches_in_passes=False,
    detects_by_network=True,
    sections=("deep.",),
    kernels=NETWORK_KERNELS,
    integral_noise_factor=1.0,
    integral_error_floor=0.22,
    in_tables="its network",
    in_reports="the network of --method deep",
    in_comparisons="the deep method",
    left_to_network="detections and ratings",
)
FINDERS: dict[str, Finder] = {finder.name: finder for finder in (PAPER, DEEP)}


def finder_named(method: str | None) -> Finder:
    """The finder that a summary or a table names. The first release named none, and had only the paper's."""
    return FINDERS[method or PAPER.name]
