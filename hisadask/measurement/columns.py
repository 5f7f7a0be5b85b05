"""The columns of the catalogue, and those that a survey, a split into clouds, and vetting add to it."""

from collections.abc import Sequence

from astropy.table import Table

from hisadask.measurement.schema import Field, Schema

FIRST = Schema(
    Field("label", "int32", "", "meta.id", "The feature's number"),
    Field(
        "name",
        "str",
        "",
        "meta.id;meta.main",
        "Name by position and velocity; a letter follows if an earlier row has the same",
    ),
    Field("glon", "float64", "deg", "pos.galactic.lon", "Galactic longitude, weighted by absorption"),
    Field("glat", "float64", "deg", "pos.galactic.lat", "Galactic latitude, weighted by absorption"),
    Field("velocity", "float64", "km/s", "spect.dopplerVeloc", "Velocity, weighted by absorption"),
    Field("n_voxels", "int64", "", "meta.number", "Number of voxels"),
    Field(
        "glon_min",
        "float64",
        "deg",
        "pos.galactic.lon;stat.min",
        "Least longitude; above glon_max for a feature across l = 0",
    ),
    Field("glon_max", "float64", "deg", "pos.galactic.lon;stat.max", "Greatest longitude"),
    Field("glat_min", "float64", "deg", "pos.galactic.lat;stat.min", "Least latitude"),
    Field("glat_max", "float64", "deg", "pos.galactic.lat;stat.max", "Greatest latitude"),
    Field("velocity_min", "float64", "km/s", "spect.dopplerVeloc;stat.min", "Least velocity"),
    Field("velocity_max", "float64", "km/s", "spect.dopplerVeloc;stat.max", "Greatest velocity"),
    Field("x_min", "int32", "", "pos.cartesian.x;stat.min", "First pixel column, counted from 0"),
    Field("x_max", "int32", "", "pos.cartesian.x;stat.max", "Last pixel column"),
    Field("y_min", "int32", "", "pos.cartesian.y;stat.min", "First pixel row, counted from 0"),
    Field("y_max", "int32", "", "pos.cartesian.y;stat.max", "Last pixel row"),
    Field("channel_min", "int32", "", "em.bin;stat.min", "First channel, counted from 0"),
    Field("channel_max", "int32", "", "em.bin;stat.max", "Last channel"),
    Field("area", "float64", "arcmin2", "phys.angArea", "Area of the sight lines that hold the feature"),
    Field("peak_delta_t", "float32", "K", "phot.antennaTemp;stat.min", "Deepest delta_t"),
    Field("mean_delta_t", "float64", "K", "phot.antennaTemp;stat.mean", "Mean delta_t of the voxels"),
    Field(
        "integrated_absorption",
        "float64",
        "K km s-1 arcmin2",
        "spect.line.intensity",
        "delta_t summed over velocity and area; negative",
    ),
    Field("mean_t_u", "float64", "K", "phot.antennaTemp;stat.mean", "Mean unabsorbed brightness of the voxels"),
    Field(
        "bright_fraction",
        "float32",
        "",
        "stat.value;arith.ratio",
        "Share of voxels with T_U above catalog.bright_t_u_k (80 K)",
    ),
    Field("delta_v", "float32", "km/s", "spect.line.width", "Line FWHM, weighted by absorption"),
    Field("delta_theta", "float32", "arcmin", "phys.angSize", "Angular width, weighted by absorption"),
    Field("max_delta_theta", "float32", "arcmin", "phys.angSize;stat.max", "Greatest angular width"),
    Field("position_error", "float32", "arcmin", "stat.error;pos.galactic", "Error of glon and of glat, on the sky"),
    Field("velocity_error", "float32", "km/s", "stat.error;spect.dopplerVeloc", "Error of velocity"),
    Field(
        "integrated_absorption_error",
        "float32",
        "K km s-1 arcmin2",
        "stat.error;spect.line.intensity",
        "Error of integrated_absorption",
    ),
    Field(
        "line_depth",
        "float32",
        "K",
        "spect.line.intensity",
        "Depth of the line on the deeper half of its sight lines; negative",
    ),
    Field("line_depth_error", "float32", "K", "stat.error;spect.line.intensity", "Error of line_depth"),
    Field("line_fwhm", "float32", "km/s", "spect.line.width;stat.fwhm", "FWHM of that line"),
    Field("line_fwhm_error", "float32", "km/s", "stat.error;spect.line.width", "Error of line_fwhm"),
    Field("line_t_u", "float32", "K", "phot.antennaTemp", "Unabsorbed brightness at its centre"),
    Field(
        "line_area", "float32", "arcmin2", "phys.angArea", "Area over which that line gives the integrated absorption"
    ),
    Field(
        "line_fitted",
        "bool",
        "",
        "meta.code.qual",
        "A Gaussian was fitted; if not, the line is from moments of delta_t",
    ),
    Field(
        "reliability", "float32", "", "stat.probability", "Mean f_true of the rated voxels; NaN if under half are rated"
    ),
    Field("p_real", "float32", "", "stat.probability", "Chance that at least half of its voxels are true"),
    Field("first_pass", "int16", "", "meta.code", "The first pass that found any of it"),
    Field("touches_edge", "bool", "", "meta.code", "It reaches the edge of the map or of the band"),
    Field("touches_blank", "bool", "", "meta.code", "It borders a blank voxel or a sight line that was not searched"),
    Field("touches_t_crit", "bool", "", "meta.code", "It borders a voxel that only the cut on T_U (70 K) removed"),
)
LAST = Schema(
    Field(
        "flags",
        "str",
        "",
        "meta.code.qual",
        "Why the row is doubtful or truncated, in words parted by semicolons; empty if it is neither",
    ),
    Field(
        "size",
        "float32",
        "arcmin",
        "phys.angSize",
        "FWHM from the second moments of the absorption; the mean of both axes",
    ),
    Field("elongation", "float32", "", "phys.size.axisRatio", "Major axis over minor axis"),
    Field(
        "position_angle",
        "float32",
        "deg",
        "pos.posAng",
        "Of the major axis, from Galactic north through growing longitude",
    ),
    Field(
        "velocity_gradient",
        "float32",
        "km s-1 arcmin-1",
        "spect.dopplerVeloc;arith.diff",
        "Of a plane fitted to the velocities",
    ),
    Field(
        "gradient_angle", "float32", "deg", "pos.posAng", "The direction in which the velocity rises, counted likewise"
    ),
    Field(
        "line_dilution",
        "float32",
        "",
        "arith.factor",
        "Share of the true depth that the beam would leave to the line of a uniform disk",
    ),
    Field(
        "t_continuum",
        "float32",
        "K",
        "phot.antennaTemp",
        "Continuum on its deeper sight lines; NaN if the run had no map",
    ),
    Field(
        "sight_line_absorption",
        "float32",
        "K km/s",
        "spect.line.intensity;stat.mean",
        "delta_t summed along a sight line: the mean, weighted by itself",
    ),
    Field("sight_line_spread", "float32", "K km/s", "stat.stdev", "Its standard deviation, weighted likewise"),
    Field("sight_line_skew", "float32", "", "stat.param", "Its skewness, towards deeper sight lines"),
)
"""Programs count on the order of columns, so these follow any that a survey or the gas adds."""
CATALOG = Schema(*FIRST, *LAST)
PIXELS = CATALOG.only("x_min", "x_max", "y_min", "y_max", "channel_min", "channel_max")
"""A survey's catalogue lacks these."""
OF_SURVEYS = Schema(
    Field("n_members", "int32", "", "meta.number", "Number of mosaic labels that make it"),
    Field("mosaic", "str", "", "meta.id;obs.field", "The mosaic that holds its largest part"),
    Field("mosaic_label", "int32", "", "meta.id.cross", "That part's label in the mosaic"),
)
OF_CLOUDS = Schema(Field("parent", "int32", "", "meta.id.parent", "The label of the feature that it came from"))
OF_VETTING = Schema(
    Field("vetting", "str", "", "meta.code.qual", "The verdict by eye; empty if none"),
    Field("vetting_note", "str", "", "meta.note", "The note on it"),
)
ROWS = Schema(*CATALOG, *OF_SURVEYS, *OF_CLOUDS, *OF_VETTING)
"""All that ``ds.hisa.catalog`` may give."""
MEMBERS = Schema(
    Field("label", "int32", "", "meta.id", "The feature's number in the survey"),
    Field("mosaic", "str", "", "meta.id;obs.field", "The mosaic that holds this part"),
    Field("mosaic_label", "int32", "", "meta.id.cross", "Its label in that mosaic"),
    Field("n_voxels", "int64", "", "meta.number", "Its voxels on the sky that the mosaic owns"),
)


def in_order(table: Table, added: Sequence[str] = ()) -> Table:
    """The table with the ``LAST`` columns, those of clouds and vetting, and any that were ``added``, at its end."""
    last = [name for name in (*LAST.names, *OF_CLOUDS.names, *OF_VETTING.names, *added) if name in table.colnames]
    order = [name for name in table.colnames if name not in last] + last
    return Table([table[name] for name in order], meta=table.meta, copy=False)
