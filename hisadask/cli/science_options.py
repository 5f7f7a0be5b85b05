"""The options that choose features, and those that give their gas."""

import os
from typing import Annotated, Any

from typer import Option

from hisadask.errors import HisaError

CHOICE = "Selection: whole features, by their centres"
GAS = "Gas properties, added if a distance, a path length or a spin temperature is given"

VelocityRange = Annotated[
    tuple[float, float] | None, Option(metavar="LO HI", help="In km/s, in either order.", rich_help_panel=CHOICE)
]
Region = Annotated[
    tuple[float, float, float, float] | None, Option(metavar="L1 L2 B1 B2", help="In degrees.", rich_help_panel=CHOICE)
]
MinVoxels = Annotated[int | None, Option(min=1, metavar="N", help="Drop smaller features.", rich_help_panel=CHOICE)]
MinPReal = Annotated[
    float | None, Option(metavar="P", help="Drop less certain ones; 0.9 is recommended.", rich_help_panel=CHOICE)
]
Labels = Annotated[
    list[str] | None,
    Option(metavar="LABEL|NAME|FILE", help="Keep just these; part several by commas.", rich_help_panel=CHOICE),
]
Vetting = Annotated[
    str | None, Option(metavar="FILE", help="Marks from the explorer; drop the artefacts.", rich_help_panel=CHOICE)
]

Distance = Annotated[
    str | None,
    Option(
        metavar="kinematic|FILE|2.5kpc",
        help="From the velocities; a table by name or of probes; or one for all.",
        rich_help_panel=GAS,
    ),
]
DistancePc = Annotated[float | None, Option(help="One distance for all.", rich_help_panel=GAS)]
Rotation = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=VALUE",
        help="reid-2019 (recommended), flat or brand-blitz; and r0_kpc=, theta0_kms=, streaming_kms=.",
        rich_help_panel=GAS,
    ),
]
PathLength = Annotated[float | None, Option(help="Depth; by default the feature's width.", rich_help_panel=GAS)]
Behind = Annotated[float | None, Option("--p", help="Share of the emission behind the gas; 1.", rich_help_panel=GAS)]
Atomic = Annotated[float | None, Option(help="Atomic share of the particles; 1.", rich_help_panel=GAS)]
Continuum = Annotated[
    float | None, Option(help="Continuum behind the gas in K; the run's map, or 2.725.", rich_help_panel=GAS)
]
Pressure = Annotated[float | None, Option(help="P/k in K cm-3; 4000.", rich_help_panel=GAS)]
SpinTemperature = Annotated[
    float | None, Option(metavar="K", help="Assume it, in place of a pressure.", rich_help_panel=GAS)
]
Resolution = Annotated[
    float | None, Option(help="FWHM of the spectrometer's response; the survey's.", rich_help_panel=GAS)
]
Clouds = Annotated[
    bool, Option("--clouds", help="First split the features into clouds, at their saddles.", rich_help_panel=CHOICE)
]
Splitting = Annotated[
    list[str] | None,
    Option(
        "--split",
        metavar="KEY=VALUE",
        help="For --clouds: min_delta=4, contrast=0.25, min_npix.",
        rich_help_panel=CHOICE,
    ),
]


def common(
    clouds: bool, splitting: list[str] | None, workers: int | None, scheduler: str | None, cluster: str | None
) -> dict[str, Any]:
    """The arguments that say whether features are split, and who does the work."""
    from hisadask.api.execution import Compute

    if splitting and not clouds:
        raise HisaError("--split is for --clouds")
    kinds = {"min_delta": float, "contrast": float, "min_npix": int}
    try:
        limits = {key: kinds[key](value) for key, _, value in (setting.partition("=") for setting in splitting or ())}
    except (KeyError, ValueError):
        raise HisaError(f"--split {' '.join(splitting or ())}: give a number for {', '.join(kinds)}") from None
    return {"clouds": limits or clouds, "client": Compute.of(workers, scheduler, cluster)}


def selection(
    velocity: tuple[float, ...] | None,
    region: tuple[float, ...] | None,
    min_voxels: int | None,
    min_p_real: float | None,
    labels: list[str] | None,
    vetting: str | None,
) -> dict[str, Any]:
    """The arguments of ``ds.hisa.select``."""
    return {
        "velocity": velocity,
        "region": region,
        "min_voxels": min_voxels,
        "min_p_real": min_p_real,
        "labels": labels or None,
        "vetting": vetting,
    }


def gas(distance: str | None, rotation: list[str] | None, **numbers: float | None) -> dict[str, Any]:
    """The arguments of ``gas_properties`` that were given."""
    given: dict[str, Any] = {key: value for key, value in numbers.items() if value is not None}
    if distance is not None:
        given["distance"] = _distance(distance)
    if rotation:
        if not isinstance(given.get("distance"), str) or not (
            distance == "kinematic" or os.path.isfile(given["distance"])
        ):
            raise HisaError("--rotation is for --distance kinematic, or for the table of a probe")
        given["rotation"] = rotation_of(rotation)
    return given


def rotation_of(settings: list[str]) -> Any:
    """The ``Rotation`` of some ``KEY=VALUE``. A bare word names the curve."""
    from hisadask.science.rotation import Rotation as Curve

    pairs = (setting.partition("=") if "=" in setting else ("curve", "=", setting) for setting in settings)
    try:
        constants: dict[str, Any] = {key: value if key == "curve" else float(value) for key, _, value in pairs}
        return Curve(**constants)
    except (TypeError, ValueError):
        raise HisaError(
            f"--rotation {' '.join(settings)}: give curve=NAME, or a number for r0_kpc, theta0_kms or streaming_kms"
        ) from None


def _distance(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
