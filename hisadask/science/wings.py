"""The wings of found clouds: the absorption round them that the search cannot see.

Rows that lie within one another are a *complex*. A whole cloud is fitted to the observed cube round each complex (see
``measurement.profiles``), and its outline is moved and widened until it suits. Complexes that it then holds join it.
The rows share the fit's absorption in proportion to their own, so no wing is counted twice. All the result's rows
take part, selected or not, so a row has one share in any table.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from hisadask.io.reading.sky_axes import unit_vectors
from hisadask.measurement.outlines import Outline
from hisadask.measurement.profiles import USUAL_SCALE, USUAL_WIDENING
from hisadask.measurement.upgrading import numbers
from hisadask.results.catalog import catalog_of
from hisadask.results.names import rows_of_names
from hisadask.results.patches.cells import CellReader
from hisadask.results.settling import provenance_of, unbounded, view_of
from hisadask.results.stored import config_of
from hisadask.science.gas_columns import WINGS
from hisadask.science.line_gas import line_faults
from hisadask.science.on_and_off import FittedCloud, on_and_off
from hisadask.science.overruling import straightened
from hisadask.science.places import ARCMIN, Place, on_places, read_around

LEAST_P_REAL = 0.5
"""A less likely row is fitted only as part of another's complex."""
FIRST_WIDENING = 1.7
"""A threshold cuts what is found, so the first outline is wider."""
GROWING_SIGMAS = 3.0
"""An outline follows only a fit that is so significant."""
MOST_FITS = 4
SETTLED_SCALE = 0.15
MEMBER_RADII, MEMBER_WIDTHS = 1.5, 0.6
MOST_ROUNDS = 3
MOST_ELONGATION = 12.0
SHARING_ARCMIN = 120.0
"""A row that lies further than this, and its own size, from all that are asked for is not fitted."""
SHORTFALL_SIGMAS, LEAST_FOUND_SHARE = 2.0, 0.5
"""A fit has failed if it is so many errors short of the absorption that was found, or holds under this share of it."""
NOT_MEASURED = "not measured"
NO_LINE = "no wings: the row has no sound line"
UNLIKELY = "no wings: the complex is unlikely to be real"
NO_FIT = "no wings: too little sky was observed round it, or a continuum source lies there"
LOWER_LIMIT = "lower limit: the fit holds less than was found"
NOT_A_ROW = "no wings: the result has no row of this name"
FAILURES = NO_FIT, LOWER_LIMIT, NOT_A_ROW


class WholeCloud(NamedTuple):
    """The fit to a complex. Absorption is positive, in K km/s arcmin2."""

    place: Place
    absorption: float
    absorption_error: float
    depth_k: float
    """The mean at the line's centre, weighted by itself."""
    background_k: float
    doubts: list[str]

    def falls_short_of(self, found: float) -> bool:
        """Whether it holds clearly less than the absorption of the found voxels, which is only a part."""
        return self.absorption < max(found - SHORTFALL_SIGMAS * self.absorption_error, LEAST_FOUND_SHARE * found)


class Complex(NamedTuple):
    """Some rows, the first of them the strongest, and where they lie."""

    rows: list[int]
    place: Place
    fit: WholeCloud | None = None
    is_fitted: bool = False


def no_wings(length: int, status: str = NOT_MEASURED) -> dict[str, np.ndarray]:
    """Blank ``WINGS``."""
    return {name: np.full(length, np.nan) for name in WINGS.names} | {"whole_status": np.full(length, status, object)}


def wings_of(names: list[str], data: xr.Dataset) -> dict[str, np.ndarray]:
    """The ``WINGS`` of some of a result's rows."""
    own, columns = catalog_of(data, 1), no_wings(len(names), NOT_A_ROW)
    asked = rows_of_names(own, names)
    is_known = asked >= 0
    if not is_known.any():
        return columns
    tables = [own, *(dropped.table for dropped in provenance_of(data).left_out)]
    rows = vstack(tables, join_type="inner", metadata_conflicts="silent")
    has_line = line_faults(rows) == ""
    is_fleck = ~has_line & (rows["n_voxels"].data < config_of(data).catalog.min_voxels)
    takes_part = ~is_fleck & _is_near(rows, asked[is_known])

    of_all = no_wings(len(rows), NO_LINE)
    shared = _shared_wings(rows[takes_part], has_line[takes_part], data) if takes_part.any() else {}
    for name, values in shared.items():
        of_all[name][takes_part] = values
    for name, values in of_all.items():
        columns[name][is_known] = values[asked[is_known]]
    return columns


def _is_near(rows: Table, asked: np.ndarray) -> np.ndarray:
    directions = unit_vectors(numbers(rows, "glon"), numbers(rows, "glat"))
    distances, _ = KDTree(directions[asked]).query(directions)
    return distances < ARCMIN * (SHARING_ARCMIN + np.sqrt(numbers(rows, "area")))


def _shared_wings(rows: Table, has_line: np.ndarray, data: xr.Dataset) -> dict[str, np.ndarray]:
    """A row without a line has no share."""
    strength, places = -numbers(rows, "integrated_absorption"), _places_of(rows)
    is_likely = has_line & ~(numbers(rows, "p_real") < LEAST_P_REAL)
    complexes = [Complex([row], places[row]) for row in np.argsort(-strength, kind="stable").tolist()]
    view = view_of(unbounded(data))
    for _ in range(MOST_ROUNDS):
        complexes = _joined(complexes, places, strength)
        due = [at for at, group in enumerate(complexes) if not group.is_fitted and is_likely[group.rows].any()]
        for at, fit in zip(
            due, on_places("fit_wings", fit_whole, view, [complexes[at].place for at in due]), strict=True
        ):
            complexes[at] = Complex(complexes[at].rows, fit.place if fit else complexes[at].place, fit, is_fitted=True)

    columns = no_wings(len(rows), NO_LINE)
    for group in complexes:
        members = [row for row in group.rows if has_line[row]]
        if group.fit is None:
            columns["whole_status"][members] = NO_FIT if group.is_fitted else UNLIKELY
            continue
        doubts = [LOWER_LIMIT] if group.fit.falls_short_of(strength[members].sum()) else group.fit.doubts
        columns["whole_status"][members] = "; ".join(doubts) or "ok"
        shares = strength[members] / strength[members].sum()
        columns["whole_absorption"][members] = -group.fit.absorption * shares
        columns["whole_absorption_error"][members] = group.fit.absorption_error * shares
        columns["whole_depth"][members] = -group.fit.depth_k
        columns["whole_t_u"][members] = group.fit.background_k
    return columns


def fit_whole(reader: CellReader, place: Place) -> WholeCloud | None:
    """The task for one complex; None if too little sky round it was observed."""
    cloud = _first_fit(reader, place)
    for attempt in range(MOST_FITS):
        if cloud is None or cloud.significance < GROWING_SIGMAS:
            break
        if cloud.has_gradient:
            cloud = straightened(reader, cloud)
        place = _following(cloud)
        is_settled = attempt > 0 and abs(np.log(cloud.fit.profile.scale / USUAL_SCALE)) < SETTLED_SCALE
        if is_settled or attempt == MOST_FITS - 1:
            break
        if (fitted := on_and_off(read_around(reader, place))) is None or not fitted.has_controls:
            break
        cloud = fitted
    if cloud is None or cloud.lies_on_source:
        return None
    profile = cloud.fit.profile
    shape = profile._replace(peak_k=1).on_sky(cloud.around.box.radii[cloud.is_counted])
    depth_k = max(profile.peak_k, 0) * np.average(shape, weights=shape)
    absorption = max(cloud.absorption(profile), 0)
    return WholeCloud(place, absorption, cloud.absorption_error, depth_k, cloud.background_k, cloud.doubts)


def _first_fit(reader: CellReader, place: Place) -> FittedCloud | None:
    """An outline that leaves no room for controls is not widened, since its fit could not tell the emission's dips."""
    cloud = on_and_off(read_around(reader, place))
    if cloud is None or cloud.has_controls:
        return cloud
    return on_and_off(read_around(reader, replace(place, outline=place.outline.scaled(1 / FIRST_WIDENING)))) or cloud


def _following(cloud: FittedCloud) -> Place:
    """The place with the fit's size, and with the centre and the shape of the absorption, seen through its profile.

    For a Gaussian cloud, that window halves both the offset and the second moments.
    """
    around, profile, cells = cloud.around, cloud.fit.profile, cloud.rings.cells
    window = profile._replace(flatness=2).on_sky(around.box.radii.flat[cells])
    weights = window * np.maximum(cloud.observed_depths()[cells], 0) + 1e-9
    offsets = np.array([around.north.flat[cells], around.east.flat[cells]])
    shape = Outline.of_moments(np.cov(offsets, aweights=weights, bias=True) + around.cell_arcmin2 / 12 * np.eye(2))
    stretch = np.sqrt(min(shape.major_arcmin / shape.minor_arcmin, MOST_ELONGATION))
    size_arcmin = 2 * around.place.outline.radius_arcmin * profile.scale / USUAL_SCALE
    glon, glat = around.place.position_at(*1.5 * np.average(offsets, axis=1, weights=weights))
    outline = Outline(size_arcmin * stretch, size_arcmin / stretch, shape.angle_deg)
    return replace(around.place, glon=float(glon), glat=float(glat), outline=outline)


def _places_of(rows: Table) -> list[Place]:
    """A catalogue that has no shapes gives circles."""
    size = numbers(rows, "size")
    size = FIRST_WIDENING * np.where(np.isnan(size), np.sqrt(numbers(rows, "area")), size)
    stretch = np.sqrt(np.nan_to_num(numbers(rows, "elongation"), nan=1).clip(1, MOST_ELONGATION))
    outlines = map(Outline, size * stretch, size / stretch, np.nan_to_num(numbers(rows, "position_angle")))
    glon, glat, velocity = (numbers(rows, name).tolist() for name in ("glon", "glat", "velocity"))
    widths_kms = numbers(rows, "line_fwhm") / USUAL_WIDENING
    return [replace(place, has_size=False) for place in map(Place, glon, glat, velocity, outlines, widths_kms)]


def _joined(complexes: list[Complex], of_rows: list[Place], strength: np.ndarray) -> list[Complex]:
    """Each complex in turn takes in those whose centres it holds. One that was taken in takes no others."""
    glon, glat, velocity = np.array([(c.place.glon, c.place.glat, c.place.velocity_kms) for c in complexes]).T
    directions = unit_vectors(glon, glat)
    tree, owner, has_grown = KDTree(directions), np.arange(len(complexes)), np.zeros(len(complexes), bool)
    for at, group in enumerate(complexes):
        if owner[at] != at:
            continue
        place = group.place
        near = np.array(tree.query_ball_point(directions[at], ARCMIN * place.outline.reach_arcmin(MEMBER_RADII)))
        near = near[(near != at) & (owner[near] == near) & ~has_grown[near]]
        near = near[abs(velocity[near] - place.velocity_kms) < MEMBER_WIDTHS * USUAL_WIDENING * place.width_kms]
        if len(near):
            held = near[place.outline.elliptical_radii(*place.offsets_of(glon[near], glat[near])) < MEMBER_RADII]
            owner[held], has_grown[at] = at, len(held) > 0

    members: dict[int, list[int]] = {}
    for at, group in zip(owner.tolist(), complexes, strict=True):
        members.setdefault(at, []).extend(group.rows)
    return [_of_rows(rows, of_rows, strength) if has_grown[at] else complexes[at] for at, rows in members.items()]


def _of_rows(rows: list[int], of_rows: list[Place], strength: np.ndarray) -> Complex:
    """With the centre and the second moments of all their absorption."""
    rows = sorted(rows, key=lambda row: -strength[row])
    places, weights = [of_rows[row] for row in rows], strength[rows] / strength[rows].sum()
    glon, glat, velocity, width = np.array([(p.glon, p.glat, p.velocity_kms, p.width_kms) for p in places]).T
    offsets = places[0].offsets_of(glon, glat)
    moments = FIRST_WIDENING**2 * np.cov(offsets, aweights=weights, bias=True)
    moments += np.average([place.outline.moments for place in places], axis=0, weights=weights)
    centre_glon, centre_glat = map(float, places[0].position_at(*offsets @ weights))
    width_kms = np.sqrt(weights @ (width**2 + 8 * np.log(2) * (velocity - weights @ velocity) ** 2))
    outline = Outline.of_moments(moments)
    return Complex(rows, Place(centre_glon, centre_glat, weights @ velocity, outline, width_kms, has_size=False))
