"""Every parameter: its name, unit, default, section of Gibson et al. 2005, and allowed values."""

import codecs
import difflib
import json
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_serializer, field_validator, model_validator
from pydantic.fields import FieldInfo

from hisadask.errors import HisaError
from hisadask.finder import FINDERS, Finder, Method

REVISABLE = ("rating.", "catalog.")
"""A change to these parameters needs no new search."""
BY_BAND_KEYS = ("noise_fwhm_channels", "empty_band_scale", "filled_band_scale")
"""Giving any of these chooses the stop by band, so one that was not given is written out as unset."""
UNNAMED_BEFORE = {"rating.source": "table", "spectral.noise_rule": "measured", "spectral.search_channel_kms": 0.0}
MOST_TOML_BYTES, DEEPEST_TOML = 4 * 2**20, 20
TOML_TEXTS = re.compile(r"""(?s:"{3}.*?"{3}|'{3}.*?'{3})|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'|#.*""")
"""Strings and comments."""


class _Unset(float):
    """What one of ``BY_BAND_KEYS`` reads as until it is given. Unlike a plain number, it leaves its key unset."""

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        return handler(float)


def _parameter(default: Any, meaning: str, unit: str = "", section: str = "", **limits: Any) -> Any:
    return Field(default, description=meaning, json_schema_extra={"unit": unit, "section": section}, **limits)


class Section(BaseModel):
    """A frozen group of settings that refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _no_truth_for_a_number(cls, value: Any, info: Any) -> Any:
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation is not bool:
            raise ValueError("true and false are not values of this parameter")
        return value


class InputConfig(Section):
    """What to read, and what a header leaves open."""

    velocity_range_kms: tuple[float, float] | None = _parameter(None, "Read only these velocities", "km/s")
    region_deg: tuple[float, float, float, float] | None = _parameter(
        None, "Read only the pixel box round [l_min, l_max, b_min, b_max]; l may wrap through 0", "deg"
    )
    ignore_channels: str = _parameter("", 'Channels of the file to blank, counted from 1, as "1-18,272"')
    use_history: bool = _parameter(True, "Blank the channels that HISTORY cards call contaminated")
    find_companions: bool = _parameter(True, "Use CGPS weight and continuum files found beside the cube")
    zeros: Literal["blank", "data"] = _parameter("blank", "What patches of exact zeros are")
    car_reading: Literal["auto", "linear", "standard"] = _parameter(
        "auto", "How to read a -CAR grid; auto is linear for the CGPS and standard otherwise"
    )
    hdu: int | None = _parameter(None, "The HDU that holds the cube, counted from 0", ge=0)
    spectral_unit: str | None = _parameter(None, "Unit of the spectral axis, in place of CUNIT")
    brightness_unit: str | None = _parameter(None, "Unit of the data, in place of BUNIT")
    rest_frequency_mhz: float | None = _parameter(
        None, "The line's true rest frequency; velocities that were made with a rounded one are corrected", "MHz", gt=0
    )
    beam_arcmin: float | None = _parameter(None, "Beam FWHM, in place of BMAJ and BMIN", "arcmin", gt=0)
    continuum_spectral_index: float | None = _parameter(
        None, "Scales a continuum map at another frequency to 21 cm; flux density goes as this power", ge=-5, le=5
    )
    continuum_beam_arcmin: float | None = _parameter(
        None, "Beam FWHM of the continuum map, in place of its BMAJ and BMIN", "arcmin", gt=0
    )

    @field_validator("ignore_channels", mode="before")
    @classmethod
    def _channels_as_text(cls, value: Any) -> str:
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        channel_ranges(text)
        return text

    @model_validator(mode="after")
    def _latitudes_exist(self) -> Self:
        if self.region_deg and not -90 <= self.region_deg[2] < self.region_deg[3] <= 90:
            raise ValueError("region_deg needs -90 <= b_min < b_max <= 90")
        return self


class SpectralConfig(Section):
    """The spectral search."""

    box_arcmin: float = _parameter(2.1, "Side of the box that averages O into S", "arcmin", "2.2", gt=0)
    noise_rule: Literal["converged", "measured", "paper"] = _parameter(
        "converged",
        "The CLEAN runs to stop_fraction, and sigma_pos is that of O - U; or it stops by the measured noise of the "
        "bright channels; or by the paper's rule as printed",
    )
    noise_fwhm_channels: float = _parameter(
        _Unset(1.6),
        "If this or a band scale is given, each spectrum's noise is estimated alone; its correlation FWHM (1.6)",
        "channels",
        ge=0,
        le=50,
    )
    noise_scale: float = _parameter(
        1.0, "Factor on the level at which the CLEAN stops, or on sigma_pos if it converges", gt=0
    )
    empty_band_scale: float = _parameter(
        _Unset(1.4), "The factor on that noise where a third of the band is empty (1.4)", gt=0
    )
    filled_band_scale: float = _parameter(_Unset(0.85), "The same where emission fills every third (0.85)", gt=0)
    search_channel_kms: float = _parameter(
        0.82, "Narrower channels are averaged to about this for both searches; 0 keeps them", "km/s", ge=0
    )
    clean_fwhm_kms: float = _parameter(8.0, "W_char, the FWHM of the CLEAN kernel", "km/s", "2.2", gt=0)
    clip: float = _parameter(0.8, "Share of R_max above which R is corrected", "", "2.2", gt=0, lt=1)
    gain: float = _parameter(0.25, "CLEAN loop gain", "", "2.2", gt=0, le=1)
    stop_fraction: float = _parameter(0.03, "Stop at this share of the peak of S", "", "2.2", ge=0, lt=1)
    max_iterations: int = _parameter(1000, "Most CLEAN loops", "", "2.2", ge=1, le=1_000_000)
    threshold: float = _parameter(-2.0, "F: segments have R < F sigma_pos", "", "2.2", lt=0)
    t_crit_k: float = _parameter(30.0, "T_crit, the least U of a segment", "K", "2.2", ge=0)
    narrow_fwhm_kms: float = _parameter(2.0, "W_narrow, the FWHM of the narrow fit", "km/s", "2.2", gt=0)
    broad_fwhm_kms: float = _parameter(4.0, "W_broad, the FWHM of the broad fit", "km/s", "2.2", gt=0)
    fit_window_fwhm: float = _parameter(1.5, "Half-width of a fit and its dip filter", "FWHM", gt=0, le=20)
    significance: float = _parameter(2.0, "D: least A / sigma_fit and A / sigma_pos", "", "2.2", ge=0)
    dip_threshold: float = _parameter(0.6, "Least value of the dip filter", "", "2.2", ge=0, le=1)
    wing_fraction: float = _parameter(0.05, "Share of A at which a fit is cut off", "", "2.2", gt=0, lt=1)
    smooth_fwhm_arcmin: float = _parameter(1.5, "Beam that joins flecks", "arcmin", "2.2", ge=0)
    cull_k: float = _parameter(2.0, "Least smoothed amplitude", "K", "2.2", gt=0)
    continuum_sigmas: float = _parameter(6.0, "Drop sight lines with O this many sigma_obs below zero", "", "2.2", gt=0)
    continuum_floor_k: float = _parameter(5.0, "Never drop a sight line for less than this", "K", ge=0)

    @model_validator(mode="after")
    def _narrow_is_narrower(self) -> Self:
        if self.narrow_fwhm_kms > self.broad_fwhm_kms:
            raise ValueError("narrow_fwhm_kms must not exceed broad_fwhm_kms")
        return self

    @classmethod
    def _is_unset(cls, key: str, value: Any) -> bool:
        is_own_default = isinstance(value, _Unset) and value == cls.model_fields[key].default
        return value is None or is_own_default

    @model_validator(mode="before")
    @classmethod
    def _without_unset(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        unset = [key for key in BY_BAND_KEYS if cls._is_unset(key, values.get(key))]
        return {key: value for key, value in values.items() if key not in unset}

    @field_serializer(*BY_BAND_KEYS)
    def _none_unless_given(self, value: float, info: Any) -> float | None:
        return self.given(info.field_name)

    def given(self, key: str) -> float | None:
        """The value of one of ``BY_BAND_KEYS`` if it was given, and None if it is only the default."""
        value = getattr(self, key)
        return value if key in self.model_fields_set and not self._is_unset(key, value) else None

    def __iter__(self) -> Any:
        """So that a section that is made from another's values has its rule."""
        return iter(self.model_dump().items())

    def __repr_args__(self) -> Any:
        return self.model_dump().items()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SpectralConfig) and self.model_dump() == other.model_dump()

    def __hash__(self) -> int:
        return hash(tuple(self.model_dump().values()))

    @property
    def rule(self) -> Literal["converged", "measured", "paper", "by band"]:
        """The rule for the noise that is in force."""
        by_band = self.noise_rule != "paper" and any(self.given(key) is not None for key in BY_BAND_KEYS)
        return "by band" if by_band else self.noise_rule

    @property
    def measures_noise(self) -> bool:
        """Whether the searches use the noise that was measured across the sky, and not each spectrum's own."""
        return self.rule in ("converged", "measured")


class SpatialConfig(Section):
    """The spatial search."""

    box_arcmin: float = _parameter(4.5, "Side of the box that averages O into S", "arcmin", "2.3", gt=0)
    noise_cell_arcmin: float = _parameter(20.0, "Scale on which the noise varies", "arcmin", "2.3", gt=0)
    noise_scale: float = _parameter(1.0, "Factor on sigma_sm, at which the CLEAN stops", gt=0)
    clean_fwhm_arcmin: float = _parameter(20.0, "G_char, the CLEAN kernel's FWHM", "arcmin", "2.3", gt=0)
    clean_samples_per_box: int = _parameter(
        7, "The CLEAN samples S this often across the box; a large value takes every pixel", ge=2
    )
    peak_rank: int = _parameter(10, "M: R_max is the Mth highest value", "", "2.3", ge=1, le=10_000)
    clip: float = _parameter(0.5, "Share of R_max above which R is corrected", "", "2.3", gt=0, lt=1)
    gain: float = _parameter(0.25, "CLEAN loop gain", "", "2.3", gt=0, le=1)
    stop_fraction: float = _parameter(0.03, "Stop at this share of the peak of S", "", "2.3", ge=0, lt=1)
    max_iterations: int = _parameter(1000, "Most CLEAN loops", "", "2.3", ge=1, le=1_000_000)
    threshold: float = _parameter(-2.0, "F: flag R < F sigma_pos or O - U < F sigma_obs", "", "2.3", lt=0)
    min_amplitude_k: float = _parameter(4.0, "Least U - O of a suspected pixel", "K", "2.3", ge=0)
    t_crit_k: float = _parameter(30.0, "T_crit, the least U of a suspected pixel", "K", "2.3", ge=0)
    smooth_fwhm_arcmin: float = _parameter(1.5, "Beam that joins flecks", "arcmin", "2.3", ge=0)
    cull_k: float = _parameter(2.0, "Least smoothed amplitude", "K", "2.3", gt=0)


class ExtractionConfig(Section):
    """Interpolation of T_U, and the final filters."""

    fwhm_per_run: float = _parameter(0.5, "Kernel FWHM over the feature's longest run", "", "2.4.1", gt=0)
    min_fwhm_arcmin: float = _parameter(1.2, "Narrowest kernel on the sky", "arcmin", "2.4.1", gt=0)
    max_fwhm_arcmin: float = _parameter(20.0, "Widest kernel on the sky", "arcmin", "2.4.1", gt=0)
    min_fwhm_kms: float = _parameter(3.3, "Narrowest kernel in velocity", "km/s", "2.4.1", gt=0)
    max_fwhm_kms: float = _parameter(8.0, "Widest kernel in velocity", "km/s", "2.4.1", gt=0)
    t_crit_k: float = _parameter(70.0, "T_crit', the least T_U of HISA", "K", "2.4.2", ge=0)
    min_weight: float = _parameter(0.382, "Least mosaic weight", "", "2.4.2", ge=0, le=1)

    @model_validator(mode="after")
    def _limits_are_ordered(self) -> Self:
        for unit in ("arcmin", "kms"):
            if getattr(self, f"min_fwhm_{unit}") > getattr(self, f"max_fwhm_{unit}"):
                raise ValueError(f"min_fwhm_{unit} must not exceed max_fwhm_{unit}")
        return self


class DeepConfig(Section):
    """The deep method. It also takes the cuts on T_U (of a smooth background), weight and continuum absorption."""

    min_chance: float = _parameter(0.75, "Least chance of absorption that the network gives a voxel", gt=0, lt=1)


class RatingConfig(Section):
    """f_true and p_real."""

    source: Literal["network", "table", "none"] = _parameter(
        "network", "What rates the voxels: the network, the nearest shipped table of the paper's kind, or nothing"
    )


class CatalogConfig(Section):
    """The catalogue."""

    max_continuum_k: float = _parameter(20.0, "Leave out sight lines with more T_C", "K", "3.3.2", gt=0)
    bright_t_u_k: float = _parameter(80.0, "T_U above which detection is near complete", "K", "3.5", ge=0)
    min_voxels: int = _parameter(1, "Leave out features with fewer voxels", ge=1)
    resolution_kms: float | None = _parameter(
        None,
        "FWHM of the spectrometer's response; by default the CGPS's for its files, else one channel's",
        "km/s",
        gt=0,
    )


class Config(Section):
    """All parameters of a run.

    >>> Config().updated({"spectral.gain": 0.1}).spectral.gain
    0.1
    """

    method: Method = _parameter("paper", "The method of Gibson et al. 2005, or the network")
    passes: int = _parameter(3, "Number of search passes", "", "2.4.3", ge=1, le=100)
    input: InputConfig = InputConfig()
    spectral: SpectralConfig = SpectralConfig()
    spatial: SpatialConfig = SpatialConfig()
    extraction: ExtractionConfig = ExtractionConfig()
    deep: DeepConfig = DeepConfig()
    rating: RatingConfig = RatingConfig()
    catalog: CatalogConfig = CatalogConfig()

    @property
    def finder(self) -> Finder:
        """What ``method`` does."""
        return FINDERS[self.method]

    @property
    def pass_count(self) -> int:
        """The passes that the finder makes."""
        return self.passes if self.finder.searches_in_passes else 1

    @property
    def uses_network(self) -> bool:
        """Whether the network finds or rates the voxels, unless a reliability table is given."""
        return self.finder.detects_by_network or self.rating.source == "network"

    @classmethod
    def stored(cls, text: str) -> "Config":
        """The parameters in a store. What an earlier release did not name, it did as ``UNNAMED_BEFORE`` says."""
        values = json.loads(text)
        for key, value in UNNAMED_BEFORE.items():
            section, name = key.split(".")
            values.setdefault(section, {}).setdefault(name, value)
        return cls.model_validate(values)

    def flat(self) -> dict[str, Any]:
        """Values by ``section.key``."""
        return _flatten(self.model_dump(mode="json"))

    def updated(self, changes: Mapping[str, Any], source: str = "configuration") -> "Config":
        """A copy with ``changes``, given as nested tables or by ``section.key``."""
        values = self.flat()
        for key, value in _flatten(changes).items():
            if key not in values:
                raise HisaError(f"{source}: unknown parameter {key!r}.{suggest(key, values)}")
            values[key] = value
        nested: dict[str, Any] = {}
        for key, value in values.items():
            section, _, name = key.rpartition(".")
            table = nested.setdefault(section, {}) if section else nested
            table[name] = value
        return validated(Config, nested, source)

    def changes(self) -> list[str]:
        """The parameters that differ from the defaults, as ``key = value``."""
        defaults = Config().flat()
        return [f"{key} = {value}" for key, value in self.flat().items() if value != defaults[key]]

    def to_toml(self) -> str:
        """The parameters as commented TOML."""
        lines = ["# hisadask parameters. Sections are those of Gibson et al. 2005."]
        values = self.flat()
        current = ""
        for key, field in parameters():
            section, _, name = key.rpartition(".")
            if section != current:
                lines += ["", f"[{section}]"]
                current = section
            unit, paper = unit_and_section(field)
            comment = f"# {field.description} [{unit}]" if unit else f"# {field.description}"
            lines.append(f"{comment} (section {paper})" if paper else comment)
            lines.append(f"# {name} =" if values[key] is None else f"{name} = {json.dumps(values[key])}")
        return "\n".join(lines) + "\n"


def parameters() -> Iterator[tuple[str, FieldInfo]]:
    """Each parameter's ``section.key`` and declaration."""
    for name, field in Config.model_fields.items():
        if isinstance(field.default, Section):
            yield from ((f"{name}.{key}", each) for key, each in type(field.default).model_fields.items())
        else:
            yield name, field


def unit_and_section(field: FieldInfo) -> tuple[str, str]:
    """A parameter's unit, and the section of the paper that gives it."""
    extra: Any = field.json_schema_extra
    return extra["unit"], extra["section"]


def channel_ranges(text: str) -> list[tuple[int, int]]:
    """First and last channel of each range in ``text``.

    >>> channel_ranges("1-18, 272")
    [(1, 18), (272, 272)]
    """
    ranges = []
    for part in filter(None, (each.strip() for each in text.split(","))):
        match = re.fullmatch(r"(\d+)(?:\s*-\s*(\d+))?", part)
        if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]):
            raise ValueError(f'{part!r} is not a channel or a rising range counted from 1, as in "1-18,272"')
        ranges.append((int(match[1]), int(match[2] or match[1])))
    return ranges


def suggest(key: str, known: Iterable[str]) -> str:
    """A sentence that names the known keys nearest to ``key``, or nothing."""
    known = list(known)
    near = [each for each in known if each.rpartition(".")[2] == key.rpartition(".")[2].lower()]
    near = difflib.get_close_matches(key.lower(), near or known, n=2 if near else 1, cutoff=0 if near else 0.5)
    return f" Did you mean {' or '.join(near)}?" if near else ""


def validated(schema: Any, values: Mapping[str, Any], source: str) -> Any:
    """``values`` as an instance of ``schema``, or an error that names each bad key."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            key = ".".join(map(str, fault["loc"]))
            if fault["type"] == "extra_forbidden":
                faults.append(f"unknown key {key!r}.{suggest(key, schema.model_fields)}")
            else:
                given = "" if isinstance(fault["input"], dict) else f" = {fault['input']!r}"
                faults.append(f"{key}{given}: {fault['msg'].removeprefix('Value error, ')}")
        raise HisaError(f"{source}: {'; '.join(faults)}") from None


def encoding_of(raw: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, by a text's first bytes."""
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    unmarked = "utf-16-le" if raw[1:2] == b"\0" else "utf-16-be" if raw[:1] == b"\0" else "utf-8-sig"
    return next((name for mark, name in marks.items() if raw.startswith(mark)), unmarked)


def with_plain_line_ends(text: str) -> str:
    """From those of any system."""
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """A TOML file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    try:
        with open(path, "rb") as file:
            raw = file.read(MOST_TOML_BYTES + 1)
        if len(raw) > MOST_TOML_BYTES:
            raise HisaError(f"{path}: a TOML file may have at most {MOST_TOML_BYTES // 2**20} MB")
        return _parsed_toml(with_plain_line_ends(raw.decode(encoding_of(raw))), str(path))
    except OSError as error:
        raise HisaError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise HisaError(f"{path}: line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    except ValueError as error:
        raise HisaError(f"{path}: not valid TOML: {error}") from None


def _parsed_toml(text: str, source: str) -> dict[str, Any]:
    """The depth is checked first, since the parser recurses into brackets, and is quadratic in a dotted key."""
    depth = dots = 0
    for mark in re.findall(r"[][{}.,=\n]", TOML_TEXTS.sub("", text)):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(mark, 0)
        dots = dots + 1 if mark == "." else 0
        if max(depth, dots) > DEEPEST_TOML:
            raise HisaError(f"{source}: TOML may be nested at most {DEEPEST_TOML} deep")
    return tomllib.loads(text)


def load_config(path: str | PathLike[str] | None = None, settings: Iterable[str] = ()) -> Config:
    """The default parameters, changed by a file and then by settings.

    Parameters
    ----------
    path
        A TOML file, such as ``hisadask config`` prints.
    settings
        Texts of the form ``section.key=value``.

    Returns
    -------
    The checked Config.

    Examples
    --------
    >>> load_config(settings=["passes=2"]).passes
    2
    """
    settings = list(settings)
    changes = {} if path is None else _flatten(read_toml(path))
    sources = [] if path is None else [str(path)]
    sources += [f"--set {setting}" for setting in settings]
    return Config().updated(changes | parse_settings(settings), ", ".join(sources))


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """The values of texts of the form ``section.key=value``."""
    changes = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals:
            raise HisaError(f"--set {setting}: write section.key=value")
        try:
            changes[key.strip()] = _parsed_toml(f"value = {text}", f"--set {key}")["value"]
        except tomllib.TOMLDecodeError:
            changes[key.strip()] = text.strip()
    return changes


def _flatten(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in tables.items():
        flat.update(_flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value})
    return flat
