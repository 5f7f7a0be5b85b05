"""Distances: one for all, kinematic, from a table by name, or on the side that a table of probes chose."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.table import Table
from scipy.spatial import KDTree

from hisadask.errors import HisaError, warn
from hisadask.io.reading.frames import frame_of, to_lsr_kms
from hisadask.io.reading.headings import bare_name, words_of
from hisadask.io.reading.positions import ALL_COLUMNS, NAME, has_positions, read_positions
from hisadask.io.reading.sky_axes import unit_vectors
from hisadask.io.reading.table_files import IS_OURS, TextTable, text_table
from hisadask.io.reading.user_tables import ColumnSpec, check_keys, has_columns, read_columns
from hisadask.note_kinds import NoteKind
from hisadask.results.names import rows_named
from hisadask.science.gas_columns import DISTANCES
from hisadask.science.rotation import Rotation

BLIND_DEG = 15.0
"""Nearer than this to l = 0 or 180, velocity says little about distance."""
PERSEUS_GLON, PERSEUS_KMS = (90.0, 165.0), (-65.0, -25.0)
"""Here streaming makes kinematic distances up to about twice the true ones. Beyond l = 145 the velocities shrink."""
OUTLYING_SIGMAS, MOST_ERROR_SHARE = 2.0, 0.5
"""A velocity may lie so many times the streaming off the curve; and a greater error leaves a distance in doubt."""
LEAST_BARE_PC, LIKELY_PC = 30.0, (1.0, 100e3)
SIDES, UNDECIDED = ("near", "far"), "undecided"
ASYMMETRIC = ("distance_error_minus", "distance_error_plus")
HIGHEST_INNER_PC, HIGHEST_PC, FLARE = 500.0, 1000.0, 0.1
"""How far from the plane cold gas lies: within the Sun's orbit, anywhere, and the slope that the warp adds between."""
TOO_HIGH = "far from the plane"
VERDICT = ColumnSpec("verdict", ("side", "kda", "kdar", "kda_resolution", "near_far", "n_f"))
CURVE = ColumnSpec("rotation", is_required=False)
VERDICT_WORDS = {"n": "near", "f": "far"} | {word: word for word in (*SIDES, UNDECIDED)}
VERDICT_WORDS |= dict.fromkeys(("", "-", "--", "---", "...", "?", "u", "t", "tp", "tan", "tangent"), UNDECIDED)
DISTANCE = ColumnSpec(
    "distance", ("dist", "dis", "d"), "pc", likelier=("dist", "dsun", "dhel", "dkin", "dnear", "dfar")
)
FLAG = ColumnSpec("distance_flag", is_required=False, akin=None)
LIMIT = ColumnSpec("distance_limit", ("l_distance", "l_dist", "l_dis", "l_d"), is_required=False, akin=None)
LETTERS = ColumnSpec("flags", is_required=False, akin=None)
"""Our MRT and LaTeX have the letter d there, in place of the flag."""
ERROR_NAMES = ("distance_err", "e_distance", "dist_err", "e_dist", "e_dis", "e_d", "error")
BY_NAME = (
    NAME,
    DISTANCE,
    ColumnSpec("distance_error", ERROR_NAMES, "pc", is_required=False, in_unit_of="distance"),
    ColumnSpec("distance_error_minus", (), "pc", is_required=False, in_unit_of="distance", akin=None),
    ColumnSpec(
        "distance_error_plus",
        tuple(f"upper_{name}" for name in ERROR_NAMES),
        "pc",
        is_required=False,
        in_unit_of="distance",
        akin=None,
    ),
    FLAG,
    LIMIT,
)
TABLE_COLUMNS = (*BY_NAME, *ALL_COLUMNS, VERDICT, CURVE)
"""All that a table of distances or of verdicts may have."""


class _Distances(NamedTuple):
    """In pc. ``below`` and ``above`` are the errors to each side."""

    distance: np.ndarray
    below: np.ndarray
    above: np.ndarray
    flag: np.ndarray
    far: np.ndarray | None = None


def kinematic_distances(catalog: Table, rotation: Rotation | None = None) -> Table:
    """Distances from the velocities, for any table with ``glon``, ``glat`` and ``velocity``.

    In the inner Galaxy the near side is taken, since self-absorption needs bright gas behind it.

    Parameters
    ----------
    catalog
        Positions in degrees, and velocities in km/s. Those are in the LSR unless the table names another frame.
    rotation
        The curve and its constants; by default flat, with 8.5 kpc and 220 km/s. ``Rotation("reid-2019")`` is better.

    Returns
    -------
    ``distance``, ``distance_error`` and ``distance_far`` in pc; ``distance_flag``, which is ``ok`` or says why the
    method fails there; and the errors to each side.

    Examples
    --------
    >>> cloud = Table({"glon": [30.0], "glat": [0.0], "velocity": [50.0]})
    >>> round(float(kinematic_distances(cloud)["distance"][0]), -2)
    3400.0
    """
    rotation = rotation or Rotation()
    return _table(_kinematic(*_in_the_lsr(catalog), rotation, np.zeros(len(catalog), bool)), str(rotation))


def distances_on_sides(catalog: Table, verdict: np.ndarray, rotation: Rotation | None) -> Table:
    """Kinematic distances on the near or the far side. Where there are two and no verdict, there is no distance."""
    rotation, place = rotation or Rotation(), _in_the_lsr(catalog)
    found = _kinematic(*place, rotation, verdict == "far")
    is_open = ~np.isin(verdict, SIDES) & has_two_sides(*place, rotation)
    values = (np.where(is_open, np.nan, column) for column in found[:3])
    chosen = _Distances(*values, np.where(is_open, "near or far is undecided", found.flag), found.far)  # type: ignore[call-arg]
    return _table(chosen, f"kinematic, by {rotation.in_words('near or far by the verdicts of a probe')}")


def has_two_sides(glon: np.ndarray, glat: np.ndarray, lsr_kms: np.ndarray, rotation: Rotation) -> np.ndarray:
    """Whether a velocity has a near and a far distance, as in the inner Galaxy short of the tangent point."""
    near, far, _ = rotation.distances_pc(glon, glat, lsr_kms)
    return far > near


def distances_of(
    catalog: Table, given: Any, rotation: Rotation | None = None, columns: Mapping[str, str] | None = None
) -> Table:
    """The distance columns for ``"kinematic"``, a table or its file, a mapping by name, or one number or one a row."""
    if isinstance(given, str) and given == "kinematic":
        return kinematic_distances(catalog, rotation)
    if isinstance(given, str) and (quantity := _with_a_unit(given)) is not None:
        given = quantity
    if isinstance(given, Mapping):
        given = {"name": list(given), "distance_pc": [_pc(distance) for distance in given.values()]}
    if isinstance(given, str | PathLike | Mapping | Table):
        return _of_table(catalog, text_table(given, columns), rotation)

    try:
        distance, error = np.broadcast_to(_pc(given), len(catalog)), np.full(len(catalog), np.nan)
    except (TypeError, ValueError):
        raise HisaError("gas properties: give the distance as a length, one for all or one a row") from None
    if not isinstance(given, units.Quantity) and 0 < np.nanmax(_pc(given), initial=0) < LEAST_BARE_PC:
        message = f"A distance of {np.nanmax(_pc(given)):g} is taken as parsecs; if kpc is meant, give the unit."
        warn(NoteKind.DISTANCE_WITHOUT_UNIT, message)
    found = _Distances(distance, error, error, np.full(len(catalog), "ok"))
    return _given(catalog, found, f"{_pc(given):g} pc for all" if np.ndim(given) == 0 else "by row")


def _with_a_unit(text: str) -> units.Quantity | None:
    try:
        quantity = units.Quantity(text)
    except (TypeError, ValueError):
        return None
    return quantity if quantity.unit.is_equivalent("pc") else None


def _in_the_lsr(catalog: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    glon, glat, velocity = (
        np.ma.filled(catalog[name].astype(float), np.nan) * units.Unit(catalog[name].unit or unit).to(unit)
        for name, unit in (("glon", "deg"), ("glat", "deg"), ("velocity", "km/s"))
    )
    glon, glat, velocity = (np.asarray(getattr(column, "value", column)) for column in (glon, glat, velocity))
    return glon % 360, glat, velocity + to_lsr_kms(frame_of(catalog), glon, glat)


def _kinematic(
    glon: np.ndarray, glat: np.ndarray, velocity: np.ndarray, rotation: Rotation, is_far: np.ndarray
) -> _Distances:
    """The errors reach to the distances of the velocities that streaming allows."""
    near, far, is_beyond = rotation.distances_pc(glon, glat, velocity)
    distance, is_inner = np.where(is_far, far, near), (far > near) | is_beyond
    own_kms = velocity - rotation.at_rest_kms(glon, glat)
    slower_kms = np.where(own_kms < 0, 1, -1) * rotation.streaming_kms
    ends = []
    for shift_kms in (slower_kms, -slower_kms):
        other_near, other_far, other_is_beyond = rotation.distances_pc(glon, glat, velocity + shift_kms)
        has_passed_the_sun = is_inner & ~is_far & ~(other_far > other_near) & ~other_is_beyond
        ends.append(np.where(has_passed_the_sun, 0, np.where(is_far | ~is_inner, other_far, other_near)))
        ends.append(np.where(is_beyond, other_far, distance))
    below = distance - np.minimum(np.nan_to_num(ends).min(axis=0), distance)
    above = np.fmax(np.fmax.reduce(ends), distance) - distance
    below, above = (np.where(is_beyond, np.maximum(error, 0.15 * distance), error) for error in (below, above))

    is_forbidden = (
        np.isnan(near) | rotation.distances_pc(glon, glat, velocity + OUTLYING_SIGMAS * slower_kms)[2] & is_beyond
    )
    is_across = ~is_inner & (np.cos(np.radians(glon)) > 0) & (abs(own_kms) < OUTLYING_SIGMAS * rotation.streaming_kms)
    faults = {
        "no position or velocity": np.isnan(glon + glat + velocity),
        "near l = 0 or 180": abs((glon + 90) % 180 - 90) < BLIND_DEG,
        "forbidden velocity": is_forbidden,
        "tangent point": is_beyond,
        "local velocity": (abs(own_kms) < rotation.streaming_kms) | is_across,
        "Perseus arm: too far": _is_in_perseus(glon, velocity),
        "poorly constrained": (below + above) / 2 > MOST_ERROR_SHARE * distance,
        TOO_HIGH: _is_too_high(distance, glon, glat, rotation),
    }
    distance, below, above, far = (np.where(is_forbidden, np.nan, column) for column in (distance, below, above, far))
    return _Distances(distance, below, above, np.select(list(faults.values()), list(faults), "ok"), far)


def _is_too_high(distance_pc: np.ndarray, glon: np.ndarray, glat: np.ndarray, rotation: Rotation) -> np.ndarray:
    in_plane_pc, sun_pc = distance_pc * np.cos(np.radians(glat)), 1e3 * rotation.r0_kpc
    radius_pc = np.hypot(in_plane_pc * np.sin(np.radians(glon)), sun_pc - in_plane_pc * np.cos(np.radians(glon)))
    highest_pc = np.clip(HIGHEST_INNER_PC + FLARE * (radius_pc - sun_pc), HIGHEST_INNER_PC, HIGHEST_PC)
    return abs(distance_pc * np.sin(np.radians(glat))) > highest_pc


def _is_in_perseus(glon: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    shrinking = np.minimum(1, np.sin(np.radians(np.maximum(glon, 145))) / np.sin(np.radians(145)))
    is_along = (glon > PERSEUS_GLON[0]) & (glon <= PERSEUS_GLON[1])
    return is_along & (velocity > PERSEUS_KMS[0]) & (velocity < PERSEUS_KMS[1] * shrinking)


def _of_table(catalog: Table, listed: TextTable, rotation: Rotation | None) -> Table:
    """Our own tables are known by their flag. As CSV they state no unit, and a probe's verdicts decide."""
    check_keys(listed, TABLE_COLUMNS)
    is_ours = has_columns(listed, (FLAG,))
    has_own_distances = has_columns(listed, BY_NAME) and not is_ours and "verdict" not in listed.named
    if has_positions(listed, VERDICT) and not has_own_distances and "distance" not in listed.named:
        return _by_verdicts(catalog, listed, rotation)
    wanted = [replace(column, default_unit="pc") if is_ours and column is DISTANCE else column for column in BY_NAME]
    if (heading := words_of(bare_name(listed.named.get("distance", "")))) not in ("", DISTANCE.key, *DISTANCE.aliases):
        wanted = [_of_another_distance(column, heading) for column in wanted]
    if listed.meta.get(IS_OURS):
        wanted.append(LETTERS)
    return _by_name(catalog, read_columns(listed, wanted))


def _of_another_distance(column: ColumnSpec, heading: str) -> ColumnSpec:
    """A distance that the user named, such as ``Dnear``, has errors of its own, and not those of ``Dist``."""
    if column.key == "distance_error":
        return replace(column, aliases=(f"e_{heading}", f"{heading}_err", f"{heading}_error", "error"))
    return replace(column, aliases=(f"upper_e_{heading}",)) if column.key == "distance_error_plus" else column


def _by_name(catalog: Table, listed: Table) -> Table:
    row, source = rows_named(catalog, listed), listed.meta["source"]

    def by_row(*keys: str) -> np.ndarray:
        """For each row of the catalogue, the first value that any of these columns has."""
        values = np.full(len(catalog), np.nan)
        for key in (key for key in reversed(keys) if key in listed.colnames):
            values[row[(row >= 0) & np.isfinite(listed[key])]] = listed[key][(row >= 0) & np.isfinite(listed[key])]
        return values

    distance = by_row("distance")
    below = np.where(np.isnan(minus := abs(by_row("distance_error_minus"))), by_row("distance_error"), minus)
    above = by_row("distance_error_plus", "distance_error")
    if (distance <= 0).any():
        message = f"{source}: a distance that is not above 0, such as {np.nanmin(distance):g} pc, is taken as unknown."
        warn(NoteKind.UNREAD_CELLS, message)
        distance[distance <= 0] = np.nan
    if ((least := np.fmin(below, above)) < 0).any():
        message = f"{source}: an error below 0, such as {np.nanmin(least):g} pc, is taken as unknown."
        warn(NoteKind.NEGATIVE_DISTANCE_ERROR, message)
        below[least < 0] = above[least < 0] = np.nan
    if len(catalog) and np.isnan(distance).all():
        raise HisaError(f"{source}: none of the {len(listed)} names with a distance is in the catalogue")
    _warn_of_lacking(catalog, np.isnan(distance), "have no distance by name")

    flag = np.full(len(catalog), "ok", object)
    if LIMIT.key in listed.colnames:
        flag[row[(row >= 0) & np.isin(listed[LIMIT.key], ("<", ">", "<=", ">="))]] = "only a limit"
    if LETTERS.key in listed.colnames:
        flag[row[(row >= 0) & (np.char.find(listed[LETTERS.key].data, "d") >= 0)]] = "in doubt in its table"
    if FLAG.key in listed.colnames:
        flag[row[row >= 0]] = [stated or "ok" for stated in listed[FLAG.key][row >= 0].tolist()]
    if (ratio := np.where(flag == "ok", below / distance, 0)[below > 2 * distance]).any():
        message = f"{source}: an error is {ratio.max():.3g} times its distance; is its unit right?"
        warn(NoteKind.LARGE_DISTANCE_ERROR, message)
    table = _given(catalog, _Distances(distance, below, above, flag.astype(str)), "by name")
    table.meta["distance_columns"] = listed.meta["columns_taken"]
    return table


def _verdicts_of(probes: Table) -> np.ndarray:
    """Catalogues write them as letters. A word that is not known costs its row."""
    words = [word.lower().rstrip(".") for word in probes["verdict"].tolist()]
    if odd := [row for row, word in enumerate(words) if word not in VERDICT_WORDS]:
        place = f"{probes.meta['source']}: {probes['place'][odd[0]]}"
        cause = f"{place}: the verdict {words[odd[0]]!r} is not near, far or undecided"
        if not any(VERDICT_WORDS.get(word) in SIDES for word in words):
            raise HisaError(cause)
        warn(NoteKind.UNREAD_CELLS, f"{cause}; {len(odd)} such rows are undecided.")
    return np.array([VERDICT_WORDS.get(word, UNDECIDED) for word in words], str)


def _by_verdicts(catalog: Table, listed: TextTable, rotation: Rotation | None) -> Table:
    """A row takes the verdict of the probe that has its name, or else of the nearest that lies on it."""
    probes = read_positions(listed, VERDICT, CURVE)
    said = _verdicts_of(probes)
    row, probe_on_it = _probes_on_rows(catalog, probes)
    probe, verdicts = np.full(len(catalog), -1), np.append(said, "")
    probed_rows, nearest = np.unique(row, return_index=True)
    probe[probed_rows] = probe_on_it[nearest]
    is_near, is_far = (np.isin(np.arange(len(catalog)), row[said[probe_on_it] == side]) for side in SIDES)
    is_contested = is_near & is_far
    _warn_of_lacking(catalog, is_contested, "have both a near and a far probe")
    if len(catalog) and (probe < 0).all():
        raise HisaError(f"none of the {len(probes)} probes has the name or the place of a row of the catalogue")
    _warn_of_lacking(catalog, probe < 0, "were not probed")

    if rotation is None and "rotation" in probes.colnames and len(probes):
        curve, *constants = probes["rotation"][0].split()
        rotation = Rotation(curve, *map(float, constants))
    table = distances_on_sides(catalog, np.where(is_contested, UNDECIDED, verdicts[probe]), rotation)
    for name in (name for name in table.colnames if name != "distance_flag"):
        table[name][probe < 0] = np.nan
    DISTANCES.put(table, distance_flag=np.where(probe < 0, "not probed", table["distance_flag"].data))
    return table


def _probes_on_rows(catalog: Table, probes: Table) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a row and a probe: those with its name, last listed first; or else those on it, nearest first."""
    named, overlapping = rows_named(catalog, probes, must_differ=False), _overlapping_probes(catalog, probes)
    by_name = np.flatnonzero(named >= 0)[::-1]
    overlapping[named[by_name]] = -1
    row, rank = np.nonzero(overlapping >= 0)
    return np.concatenate([named[by_name], row]), np.concatenate([by_name, overlapping[row, rank]])


def _overlapping_probes(catalog: Table, probes: Table) -> np.ndarray:
    """(row, probe): those nearest to each row, in order, with -1 for any that is off it on the sky or in velocity."""
    placed = np.flatnonzero(np.isfinite(probes["glon"].data + probes["glat"].data))
    if not len(catalog) or not len(placed):
        return np.full((len(catalog), 1), -1)
    probes = probes[placed]
    glon, glat, velocity = _in_the_lsr(catalog)
    chords, near = KDTree(unit_vectors(probes["glon"].data, probes["glat"].data)).query(
        unit_vectors(glon, glat), range(1, min(len(probes), 32) + 1)
    )
    reach_arcmin = probes["radius"].data[near] + np.sqrt(catalog["area"].data / np.pi)[:, None]
    reach_kms = np.maximum(probes["width"].data[near], catalog["delta_v"].data[:, None])
    overlaps = (np.degrees(60 * chords) <= reach_arcmin) & (
        abs(probes["velocity"].data[near] - velocity[:, None]) <= reach_kms
    )
    return np.where(overlaps, placed[near], -1)


def _warn_of_lacking(catalog: Table, is_lacking: np.ndarray, why: str) -> None:
    if is_lacking.any():
        message = f"{is_lacking.sum()} features, such as {catalog['name'][is_lacking][0]}, {why}, and so have no gas."
        warn(NoteKind.NO_DISTANCE, message)


def _pc(given: Any) -> Any:
    return units.Quantity(given, "pc", dtype=float).value


def _given(catalog: Table, found: _Distances, how: str) -> Table:
    distance, flag = found.distance, found.flag
    if (distance <= 0).any() or np.isinf(distance).any():
        raise HisaError("gas properties: the distance must be above 0")
    if len(odd := distance[(distance < LIKELY_PC[0]) | (distance > LIKELY_PC[1])]):
        warn(NoteKind.UNLIKELY_DISTANCE, f"A distance of {odd[0]:g} pc is not Galactic; is its unit right?")
    if "glat" in catalog.colnames:
        height_pc = abs(distance * np.sin(np.radians(np.asarray(catalog["glat"], float))))
        flag = np.where((flag == "ok") & (height_pc > HIGHEST_PC), TOO_HIGH, flag)
    return _table(found._replace(flag=np.where(np.isnan(distance), "not given", flag)), how)


def _table(found: _Distances, how: str) -> Table:
    table = Table(meta={"distances": how})
    DISTANCES.put(table, distance=found.distance.copy(), distance_error=(found.below + found.above) / 2)
    if found.far is not None:
        DISTANCES.put(table, distance_far=found.far)
    DISTANCES.put(table, distance_flag=found.flag, distance_error_minus=found.below, distance_error_plus=found.above)
    return table
