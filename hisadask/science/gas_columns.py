"""The columns that a distance and the gas add to a catalogue."""

from hisadask.measurement.schema import Field, Schema

DISTANCES = Schema(
    Field("distance", "float64", "pc", "pos.distance", "Distance"),
    Field(
        "distance_error",
        "float64",
        "pc",
        "stat.error;pos.distance",
        "Its error, the mean of both sides; NaN if none was given",
    ),
    Field(
        "distance_far", "float64", "pc", "pos.distance", "The far kinematic distance; the same outside the solar circle"
    ),
    Field("distance_flag", "str", "", "meta.code.qual;pos.distance", "ok, or why the distance is in doubt"),
    Field("distance_error_minus", "float64", "pc", "stat.error;pos.distance", "How much nearer it may be, at 1 sigma"),
    Field("distance_error_plus", "float64", "pc", "stat.error;pos.distance", "How much further it may be, at 1 sigma"),
)
SOLUTION = Schema(
    Field("t_spin", "float64", "K", "phys.temperature", "Spin temperature"),
    Field("tau", "float64", "", "phys.absorption.opticalDepth", "Optical depth at the line's centre"),
    Field("column_density", "float64", "cm-2", "phys.columnDensity", "HI column density"),
    Field("density", "float64", "cm-3", "phys.density", "HI density"),
    Field("path_length", "float64", "pc", "phys.size", "Length of the sight line through the gas"),
    Field("mass", "float64", "solMass", "phys.mass", "HI mass; NaN without a distance"),
    Field("gas_status", "str", "", "meta.code.status", "ok, or why there is no solution"),
)
WITH_ERRORS = ("t_spin", "tau", "column_density", "density", "mass")
WITH_TOTALS = ("column_density", "density", "mass")
WITH_RANGES = ("t_spin", "tau", "column_density", "mass")


def _beside(name: str, form: str, ucd_form: str, meaning: str) -> Field:
    value = SOLUTION[name]
    return value._replace(name=form.format(name), ucd=ucd_form.format(value.ucd), meaning=meaning)


GAS = Schema(
    Field("line_delta_t", "float64", "K", "spect.line.intensity", "Depth at the centre of the true line"),
    *SOLUTION,
    *(
        _beside(name, "{}_error", "stat.error;{}", "Its error, from the line and the distance alone")
        for name in WITH_ERRORS
    ),
    *(
        _beside(name, "total_{}", "{}", f"The {name.replace('_', ' ')} of atoms and molecules together")
        for name in WITH_TOTALS
    ),
    *(
        _beside(name, "{}_min", "{};stat.min", "The least within the ranges of the table's note")
        for name in WITH_RANGES
    ),
    *(
        _beside(name, "{}_max", "{};stat.max", "The greatest within the ranges of the table's note")
        for name in WITH_RANGES
    ),
    _beside("mass", "total_{}_max", "{};stat.max", "The greatest total mass within those ranges"),
    _beside(
        "t_spin",
        "{}_limit",
        "{};stat.max",
        "The warmest that the gas can be, for this p: the line then needs a tau of 5",
    ),
)
