"""Each variable of a result: its dimensions, type, unit and meaning."""

from typing import NamedTuple

CUBE, MAP = ("velocity", "y", "x"), ("y", "x")


class Variable(NamedTuple):
    """The declaration of one variable."""

    dimensions: tuple[str, ...]
    dtype: str
    unit: str
    meaning: str

    @property
    def attributes(self) -> dict[str, str]:
        """What xarray shows of it."""
        return {"long_name": self.meaning} | ({"units": self.unit} if self.unit else {})


UNSELECTED = "unselected_delta_t"
VARIABLES = {
    "t_obs": Variable(CUBE, "float32", "K", "observed brightness"),
    "t_u": Variable(CUBE, "float32", "K", "unabsorbed brightness"),
    "delta_t": Variable(CUBE, "float32", "K", "absorption, T_obs - T_U"),
    "label": Variable(CUBE, "int32", "", "feature number"),
    "found_in_pass": Variable(CUBE, "uint8", "", "pass that first extracted the voxel"),
    "delta_v": Variable(CUBE, "float32", "km/s", "line width"),
    "delta_theta": Variable(CUBE, "float32", "arcmin", "angular width"),
    "f_true": Variable(CUBE, "float32", "", "reliability"),
    "faults": Variable(CUBE, "uint8", "", "bits of the faults that could explain the voxel"),
    UNSELECTED: Variable(CUBE, "float32", "K", "absorption of the HISA that a selection left out"),
    "noise": Variable(("velocity",), "float32", "K", "median noise of the channel map"),
    "median_t_obs": Variable(("velocity",), "float32", "K", "median brightness of the channel map"),
    "noise_map": Variable(MAP, "float32", "K", "noise in the quietest third of the band"),
    "bright_noise_map": Variable(MAP, "float32", "K", "noise in the bright channels"),
    "searched": Variable(MAP, "bool", "", "whether the sight line could give HISA"),
    "mosaic": Variable(MAP, "int32", "", "index of the owning mosaic, or -1"),
    "weight": Variable(MAP, "float32", "", "mosaic weight"),
    "continuum": Variable(MAP, "float32", "K", "continuum brightness"),
    "integrated_absorption": Variable(MAP, "float32", "K km/s", "integrated absorption"),
    "peak_delta_t": Variable(MAP, "float32", "K", "deepest absorption"),
    "mean_velocity": Variable(MAP, "float32", "km/s", "mean velocity of the absorption"),
    "line_width": Variable(MAP, "float32", "km/s", "mean line width of the absorption"),
}
LONGITUDE_VELOCITY = Variable(("velocity", "x"), "float32", "K arcmin", "absorption summed over latitude")
HISA_CUBES = ("delta_t", "label", "found_in_pass", "delta_v", "delta_theta", "f_true")
SPARSE_CUBES = (*HISA_CUBES, "faults")
"""Those that are 0 outside HISA. A store of an earlier release has no ``faults``."""
MAPS = ("integrated_absorption", "peak_delta_t", "mean_velocity", "line_width")
DERIVED = ("t_u", *MAPS, "longitude_velocity")
"""Those that follow from the others."""
