"""The clouds that a user names: a list with sizes, DS9 regions, or a FITS mask or cube of labels."""

import math
import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from astropy import units

from hisadask.errors import HisaError, warn
from hisadask.io.reading.frames import to_lsr_kms
from hisadask.io.reading.positions import ALL_COLUMNS, USUAL_WIDTH_KMS, read_positions
from hisadask.io.reading.table_files import text_table
from hisadask.io.reading.user_tables import check_keys
from hisadask.measurement.outlines import Footprint, Outline
from hisadask.note_kinds import NoteKind
from hisadask.science.label_images import LabelledPart, is_image, labelled_parts
from hisadask.science.places import Place, places_of

FOOTPRINT_PIXELS = 101
"""The side of a footprint's image."""
REGION_ENDINGS, REGION_HEADING = (".reg", ".ds9"), b"# Region file format: DS9"


class NamedClouds(NamedTuple):
    """Velocities are in the frame of the cube, and NaN where the outlines have none."""

    names: list[str]
    places: list[Place]
    source: str
    """In words: what was read, and how."""
    is_list: bool = False


def read_clouds(source: Any, frame: str, columns: Mapping[str, str] | None = None) -> NamedClouds:
    """From a table or any of the files, for a cube in a velocity ``frame``."""
    path = os.fspath(source) if isinstance(source, str | os.PathLike) and os.path.isfile(source) else ""
    reader = _of_labels if path and is_image(path) else _of_regions if path and _holds_regions(path) else None
    if reader is None:
        return _of_list(source, frame, columns)
    if columns:
        raise HisaError(f"{path} is no table, so it has no columns to name")
    return reader(path, frame)


def _of_list(source: Any, frame: str, columns: Mapping[str, str] | None) -> NamedClouds:
    listed = text_table(source, columns)
    check_keys(listed, ALL_COLUMNS)
    positions = read_positions(listed)
    if not len(positions):
        raise HisaError(f"{listed.name} has no rows")
    remedy = "give radius_arcmin, or major_arcmin and minor_arcmin; --column radius=HEADING names another column"
    if not positions["has_size"].any():
        raise HisaError(f"{listed.name}: no cloud has a size; {remedy}")
    places = places_of(positions, frame)
    if lacking := np.sum(~positions["has_size"]):
        warn(NoteKind.ROWS_LEFT_OUT, f"{listed.name}: {lacking} clouds have no size, and are not measured; {remedy}.")
    is_usable = positions["has_size"] & np.isfinite(positions["velocity"])
    places = [
        place if usable else replace(place, glon=math.nan) for place, usable in zip(places, is_usable, strict=True)
    ]
    return NamedClouds(positions["name"].tolist(), places, positions.meta["columns_taken"], is_list=True)


def _of_labels(path: str, frame: str) -> NamedClouds:
    parts, their_frame = labelled_parts(path)
    places = [_place_of_part(part) for part in parts]
    if their_frame and their_frame != frame:
        glon, glat = np.array([(place.glon, place.glat) for place in places]).T
        shifts_kms = to_lsr_kms(their_frame, glon, glat) - to_lsr_kms(frame, glon, glat)
        places = [replace(p, velocity_kms=p.velocity_kms + shift) for p, shift in zip(places, shifts_kms, strict=True)]
    return NamedClouds([str(part.label) for part in parts], places, "the footprints of an image of labels")


def _place_of_part(part: LabelledPart) -> Place:
    place = _drawn_at(*part.sky.galactic(part.y.mean(), part.x.mean()))
    if not math.isnan(part.velocity_kms):
        place = replace(place, velocity_kms=part.velocity_kms, width_kms=part.width_kms)
    corner = part.y.min(), part.x.min()
    is_inside = np.zeros((np.ptp(part.y) + 1, np.ptp(part.x) + 1), bool)
    is_inside[part.y - corner[0], part.x - corner[1]] = True

    def holds(north: np.ndarray, east: np.ndarray) -> np.ndarray:
        y, x = np.nan_to_num(np.rint(part.sky.pixel(*place.position_at(north, east))), nan=-1).astype(int)
        y, x = y - corner[0], x - corner[1]
        is_in_box = (y >= 0) & (y < is_inside.shape[0]) & (x >= 0) & (x < is_inside.shape[1])
        return is_in_box & is_inside[np.where(is_in_box, y, 0), np.where(is_in_box, x, 0)]

    corners = np.meshgrid([part.y.min() - 1, part.y.max() + 1], [part.x.min() - 1, part.x.max() + 1])
    return _with_footprint(place, holds, float(np.nanmax(abs(place.offsets_of(*part.sky.galactic(*corners))))))


def _with_footprint(place: Place, holds: Callable[[np.ndarray, np.ndarray], np.ndarray], reach_arcmin: float) -> Place:
    """One that is too thin to be seen in the image is a circle."""
    steps = np.linspace(-reach_arcmin, reach_arcmin, FOOTPRINT_PIXELS)
    footprint = Footprint(holds(*np.meshgrid(steps, steps, indexing="ij")), float(steps[1] - steps[0]))
    outline = Outline.of_footprint(footprint) if footprint.is_inside.any() else Outline(reach_arcmin, reach_arcmin)
    return replace(place, outline=outline)


def _holds_regions(path: str) -> bool:
    with open(path, "rb") as file:
        return path.lower().endswith(REGION_ENDINGS) or REGION_HEADING in file.read(64)


def _of_regions(path: str, frame: str) -> NamedClouds:
    import regions

    with open(path, "rb") as file:
        text = _decoded(file.read())
    try:
        with warnings.catch_warnings(record=True, action="always") as complaints:
            listed = regions.Regions.parse(text, format="ds9")
    except Exception as error:  # the parser raises whatever a bad number leads to
        raise HisaError(f"{path}: these DS9 regions cannot be read: {error}") from None
    if any(isinstance(region, regions.PixelRegion) for region in listed):
        raise HisaError(f"{path}: its regions are in the pixels of some image; save them in galactic, fk5 or icrs")
    if not all(region.meta.get("include", True) for region in listed):
        raise HisaError(f"{path}: a region that excludes cannot be measured; give such an outline as a FITS mask")

    areas = regions.CircleSkyRegion, regions.EllipseSkyRegion, regions.RectangleSkyRegion, regions.PolygonSkyRegion
    numbered = {number: region for number, region in enumerate(listed, 1) if isinstance(region, areas)}
    causes = [str(complaint.message).rstrip(".") for complaint in complaints or ()]
    if len(numbered) < len(listed):
        causes.append(f"{len(listed) - len(numbered)} are no circle, ellipse, box or polygon")
    if not numbered:
        raise HisaError(f"{path}: it has no circle, ellipse, box or polygon" + "".join(f"; {c}" for c in causes[:1]))
    if causes:
        warn(NoteKind.ROWS_LEFT_OUT, f"{path}: some regions are left out: {'; '.join(causes[-3:])}.")
    names = [str(region.meta.get("text") or f"region {number}") for number, region in numbered.items()]
    return NamedClouds(names, [_place_of_region(region) for region in numbered.values()], "DS9 regions")


def _decoded(data: bytes) -> str:
    """As for tables: UTF-8, UTF-16, or else Western European."""
    try:
        text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return re.sub(r"\r\n?", "\n", text)


def _place_of_region(region: Any) -> Place:
    import regions

    is_polygon = isinstance(region, regions.PolygonSkyRegion)
    points = (region.vertices if is_polygon else region.center).galactic
    place = _drawn_at(np.ravel(points.l.deg)[0], np.ravel(points.b.deg)[0])
    if is_polygon:
        offsets = place.offsets_of(points.l.deg, points.b.deg)
        place = _drawn_at(*place.position_at(*(offsets.min(axis=1) + offsets.max(axis=1)) / 2))
        vertices = place.offsets_of(points.l.deg, points.b.deg)
        polygon = regions.PolygonPixelRegion(regions.PixCoord(*vertices))
        return _with_footprint(
            place, lambda *offsets: polygon.contains(regions.PixCoord(*offsets)), abs(vertices).max()
        )
    if isinstance(region, regions.CircleSkyRegion):
        diameter = 2 * region.radius.to_value("arcmin")
        return replace(place, outline=Outline(diameter, diameter))

    # DS9 counts the width's angle from the west of the region's own frame.
    tip = region.center.directional_offset_by(region.angle - 90 * units.deg, 1 * units.arcmin)
    angle_deg = points.position_angle(tip.galactic).deg
    width, height = region.width.to_value("arcmin"), region.height.to_value("arcmin")
    if isinstance(region, regions.EllipseSkyRegion):
        return replace(place, outline=Outline.of_axes(width, height, angle_deg))
    box = regions.RectanglePixelRegion(regions.PixCoord(0, 0), width, height, angle_deg * units.deg)
    return _with_footprint(
        place, lambda *offsets: box.contains(regions.PixCoord(*offsets)), math.hypot(width, height) / 2
    )


def _drawn_at(glon: Any, glat: Any) -> Place:
    """With no line, and no outline yet."""
    return Place(float(glon), float(glat), math.nan, Outline(1, 1), USUAL_WIDTH_KMS, has_size=False, has_width=False)
