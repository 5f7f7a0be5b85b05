"""Stores whose velocities an earlier release made with a wrong rest frequency, which a run now corrects."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from astropy.io import fits

from hisadask.config import Config
from hisadask.errors import HisaError, warn
from hisadask.io.reading.axes import KINDS
from hisadask.io.reading.hdus import text
from hisadask.io.reading.notes import Notes
from hisadask.io.reading.spectral_axis import read_spectral_axis
from hisadask.io.store import files
from hisadask.io.store.results import sealed_attributes
from hisadask.io.stored_notes import notes_in
from hisadask.note_kinds import Note, NoteKind
from hisadask.results.surveys import stores_of


def warn_of_old_velocities(store: str, attributes: Mapping[str, Any]) -> None:
    """Of a cube's result; or of a survey, by the first of its mosaics that has them."""
    with suppress(HisaError, OSError, KeyError):  # damage is reported by whatever needs the damaged part
        if not _may_be_uncorrected(attributes):
            return
        cubes = [attributes]
        if attributes["kind"] == "survey":
            mosaics = stores_of(files.split(store)[0], json.loads(attributes["summary"]))
            cubes = list(filter(None, map(sealed_attributes, mosaics.values())))
        if correction := next(filter(None, map(_missed_correction, cubes)), None):
            cause = "an earlier release made it, with velocities that a run now corrects"
            warn(NoteKind.OLD_VELOCITIES, f"{store}: {cause}; run it again with --overwrite. {correction}")


def _may_be_uncorrected(attributes: Mapping[str, Any]) -> bool:
    kinds = {note.kind for note in notes_in(json.loads(attributes["summary"]), "warnings")}
    was_given = Config.stored(attributes["config"]).input.rest_frequency_mhz is not None
    is_corrected = NoteKind.REST_FREQUENCY_CORRECTED in kinds and attributes["kind"] != "survey"
    return (was_given or NoteKind.NOT_THE_HI_LINE in kinds) and not is_corrected


def _missed_correction(attributes: Mapping[str, Any]) -> Note | None:
    """What is said today on reading the input's header, which the store keeps."""
    if not _may_be_uncorrected(attributes):
        return None
    header, notes = fits.Header.fromstring(attributes["fits_header"], "\n"), Notes(attributes["name"])
    for axis in range(1, 6):
        if re.fullmatch(KINDS["spectral"], text(header, f"CTYPE{axis}").upper()) and header.get(f"NAXIS{axis}") != 1:
            read_spectral_axis(header, axis, Config.stored(attributes["config"]).input, notes)
    return next((note for note in notes.warnings if note.kind is NoteKind.REST_FREQUENCY_CORRECTED), None)
