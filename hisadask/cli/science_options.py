"""The options of every command that works on a result: which rows, and their gas."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from hisadask.cli.table_options import Columns, TableFiles, named_files
from hisadask.errors import HisaError

if TYPE_CHECKING:
    from hisadask.science.rotation import Rotation

SPLIT_TYPES = {"min_delta": float, "contrast": float, "min_npix": int}


def _choice(help_text: str, *flags: str, **more: Any) -> Any:
    return Option(*flags, help=help_text, rich_help_panel="Selection: whole features, by their centres", **more)


def _gas(help_text: str, *flags: str, **more: Any) -> Any:
    panel = "Gas properties, added if a distance, a path length or a spin temperature is given"
    return Option(*flags, help=help_text, rich_help_panel=panel, **more)


@dataclass(frozen=True)
class Choice:
    """Whether features are split, and which rows are kept."""

    velocity_range: Annotated[tuple[float, float] | None, _choice("In km/s, in either order.", metavar="LO HI")] = None
    region: Annotated[tuple[float, float, float, float] | None, _choice("In degrees.", metavar="L1 L2 B1 B2")] = None
    min_voxels: Annotated[int | None, _choice("Drop smaller features.", min=1, metavar="N")] = None
    min_p_real: Annotated[float | None, _choice("Drop less certain ones; 0.9 is recommended.", metavar="P")] = None
    label: Annotated[
        list[str] | None, _choice("Keep just these; part several by commas.", metavar="LABEL|NAME|FILE")
    ] = None
    vetting: Annotated[str | None, _choice("Marks from the explorer; drop the artefacts.", metavar="FILE")] = None
    clouds: Annotated[bool, _choice("First split the features into clouds, at their saddles.", "--clouds")] = False
    splitting: Annotated[
        list[str] | None, _choice("For --clouds: min_delta=4, contrast=0.25, min_npix.", "--split", metavar="KEY=VALUE")
    ] = None
    column: Columns = None

    @property
    def arguments(self) -> dict[str, Any]:
        """``select`` and ``clouds``, as the functions take them."""
        return self._arguments(named_files(self.column, self.vetting, self.label or [], None))

    def with_gas(self, gas: "GasOptions") -> dict[str, Any]:
        """The same, and ``gas``. ``--column`` serves the tables of both."""
        files = named_files(self.column, self.vetting, self.label or [], gas.distance)
        return self._arguments(files) | {"gas": replace(gas, distance=files.distance).arguments}

    def _arguments(self, files: TableFiles) -> dict[str, Any]:
        select = {"velocity": self.velocity_range, "region": self.region, "labels": files.labels or None}
        cuts = {"min_voxels": self.min_voxels, "min_p_real": self.min_p_real, "vetting": files.vetting}
        return {"select": select | cuts, "clouds": self._split_limits() or self.clouds}

    def _split_limits(self) -> dict[str, float]:
        settings = self.splitting or []
        if settings and not self.clouds:
            raise HisaError("--split is for --clouds")
        try:
            return {key: SPLIT_TYPES[key](value) for key, _, value in (setting.partition("=") for setting in settings)}
        except (KeyError, ValueError):
            raise HisaError(f"--split {' '.join(settings)}: give a number for {', '.join(SPLIT_TYPES)}") from None


@dataclass(frozen=True)
class GasOptions:
    """What is not given keeps the default of ``gas_properties``."""

    distance: Annotated[
        str | None,
        _gas("From the velocities; a table by name or of probes; or one for all.", metavar="kinematic|FILE|2.5kpc"),
    ] = None
    distance_pc: Annotated[float | None, _gas("One distance for all.")] = None
    rotation: Annotated[
        list[str] | None,
        _gas(
            "reid-2019 (recommended), flat or brand-blitz; and r0_kpc=, theta0_kms=, streaming_kms=.",
            metavar="KEY=VALUE",
        ),
    ] = None
    path_length_pc: Annotated[float | None, _gas("Depth; by default the feature's width.")] = None
    p: Annotated[float | None, _gas("Share of the emission behind the gas; 1.", "--p")] = None
    f_n: Annotated[float | None, _gas("Atomic share of the particles; 1.")] = None
    t_c: Annotated[float | None, _gas("Continuum behind the gas in K; the run's map, or 2.725.")] = None
    pressure: Annotated[float | None, _gas("P/k in K cm-3; 4000.")] = None
    t_spin: Annotated[float | None, _gas("Assume it, in place of a pressure.", metavar="K")] = None
    resolution_kms: Annotated[float | None, _gas("FWHM of the spectrometer's response; the survey's.")] = None

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of ``gas_properties`` that were given."""
        given = {key: value for key, value in vars(self).items() if value is not None and key != "rotation"}
        if self.distance is not None:
            given["distance"] = _number_or_text(self.distance)
        if self.rotation:
            if self.distance != "kinematic" and not os.path.isfile(self.distance or ""):
                raise HisaError("--rotation is for --distance kinematic, or for the table of a probe")
            given["rotation"] = rotation_of(self.rotation)
        return given


def rotation_of(settings: list[str]) -> "Rotation":
    """From some ``KEY=VALUE``. A bare word names the curve."""
    from hisadask.science.rotation import Rotation

    pairs = (setting.partition("=") if "=" in setting else ("curve", "=", setting) for setting in settings)
    try:
        constants: dict[str, Any] = {key: value if key == "curve" else float(value) for key, _, value in pairs}
        return Rotation(**constants)
    except (TypeError, ValueError):
        raise HisaError(
            f"--rotation {' '.join(settings)}: give curve=NAME, or a number for r0_kpc, theta0_kms or streaming_kms"
        ) from None


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
