"""The kinds of the notes in stores that hold none. Nothing else looks at a note's English.

The phrases are those that releases wrote. They stay when a sentence is reworded, and a new kind needs none.
"""

from collections.abc import Mapping
from typing import Any

from hisadask.note_kinds import NoteKind

RELEASED_PHRASES = {
    "though it has no INHERIT": NoteKind.CARDS_INHERITED,
    "so it is 0, as the FITS standard says": NoteKind.NO_REFERENCE_CARD,
    "turns the map, but": NoteKind.ROTATION_OVERRULED,
    "a rotation belongs in": NoteKind.ROTATION_MISPLACED,
    "two readings of this -CAR grid": NoteKind.AMBIGUOUS_CAR,
    "There is no BMAJ": NoteKind.NO_BEAM,
    "which is under a pixel": NoteKind.SMALL_BEAM,
    "their beams are missing": NoteKind.UNSOUND_BEAMS,
    "is antenna temperature": NoteKind.ANTENNA_TEMPERATURE,
    "header of floating-point data": NoteKind.BLANK_IN_FLOATS,
    "HISTORY calls channels": NoteKind.FOREIGN_HISTORY,
    "holds no Galactic HI": NoteKind.BAND_NOT_GALACTIC,
    "km/s cannot be right": NoteKind.IMPOSSIBLE_CHANNELS,
    "ALTRVAL and the frequency axis": NoteKind.VELOCITY_CARDS_DISAGREE,
    "is not the HI line": NoteKind.NOT_THE_HI_LINE,
    "No weight map is used": NoteKind.NO_WEIGHT_MAP,
    "count as weight 0": NoteKind.PARTIAL_WEIGHT_MAP,
    "planes of the weight or rms cube": NoteKind.WEIGHT_PLANES_DIFFER,
    "a weight has no such unit": NoteKind.WEIGHT_TAKEN_AS_RMS,
    "noise rises where the weight does": NoteKind.WEIGHT_LIKE_RMS,
    "sight lines stay in the catalogue": NoteKind.PARTIAL_CONTINUUM_MAP,
    "blank pixels; a source there": NoteKind.BLANKS_IN_CONTINUUM,
    "is a parameter of --method": NoteKind.IDLE_PARAMETERS,
    "narrow HISA will be missed": NoteKind.CHANNELS_OVER_LINE_FIT,
    "is under 3 channels wide": NoteKind.NARROW_SPECTRAL_KERNEL,
    "is under twice spectral.clean_fwhm_kms": NoteKind.NARROW_BAND,
    "beam is wider than": NoteKind.BEAM_OVER_BOX,
    "is under 3 beams wide": NoteKind.NARROW_SPATIAL_KERNEL,
    "is smaller than spatial.clean_fwhm_arcmin": NoteKind.SMALL_MAP,
    "The baseline is not zero": NoteKind.BASELINE,
    "of the file are outliers": NoteKind.BAD_CHANNELS,
    "The noise varies across the map": NoteKind.UNEVEN_NOISE,
    "The cube peaks at": NoteKind.BRIGHT_PEAK,
    "dropped as continuum absorption": NoteKind.CONTINUUM_ABSORPTION,
    "border no usable voxel": NoteKind.NO_SHELL,
    "The searches ran on means": NoteKind.CHANNELS_AVERAGED,
    "changed nothing, so each later pass": NoteKind.PASSES_SKIPPED,
    "Every voxel of the cube is blank": NoteKind.BLANK_CUBE,
    "Nothing in this cube reaches": NoteKind.FAINT_CUBE,
    "no sight line was searched": NoteKind.NOTHING_SEARCHED,
    "reaches deep.min_chance": NoteKind.NOTHING_LIKELY,
    "spectral search flagged no voxel": NoteKind.NO_SPECTRAL_FLAG,
    "spatial search flagged no voxel": NoteKind.NO_SPATIAL_FLAG,
    "no voxel was flagged by both": NoteKind.NO_COMMON_FLAG,
    "none is darker than its T_U": NoteKind.NOTHING_ABSORBED,
    "all have T_U under": NoteKind.FAINT_BACKGROUND,
    "The catalogue is empty": NoteKind.NO_FEATURE_LISTED,
    "The network was not trained": NoteKind.BEYOND_TRAINING,
    "An earlier network": NoteKind.EARLIER_NETWORK,
    "no shipped reliability table suits": NoteKind.NO_SUITABLE_TABLE,
    "table was made for other conditions": NoteKind.UNSUITABLE_TABLE,
    "the reliability table is empty": NoteKind.UNRATED_VOXELS,
    "Continuum was not checked": NoteKind.UNCHECKED_CONTINUUM,
    "are in no row": NoteKind.ON_BRIGHT_CONTINUUM,
    "Continuum sources or artefacts could explain": NoteKind.MANY_ARTEFACTS,
    "too wide to tell spikes and steps": NoteKind.STEPS_UNTESTED,
    "to tell dim sight lines from clouds": NoteKind.DIMMING_UNTESTED,
    "The survey lacks": NoteKind.MISSING_MOSAIC,
    "were not searched alike": NoteKind.UNLIKE_PARAMETERS,
    "do not line up with the survey's": NoteKind.MISALIGNED_GRIDS,
    "Not screened for continuum": NoteKind.UNSCREENED_MOSAICS,
}
KNOWN_KINDS = frozenset(NoteKind)


def upgraded(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A summary whose ``kinds`` has a kind that this release knows for each warning and remark."""
    stored = {sentence: kind for sentence, kind in summary.get("kinds", {}).items() if kind in KNOWN_KINDS}
    sentences = [*summary.get("warnings", ()), *summary.get("remarks", ())]
    kinds = {sentence: stored.get(sentence) or _released_kind(sentence).value for sentence in sentences}
    return {**summary, "kinds": kinds}


def _released_kind(sentence: str) -> NoteKind:
    return next((kind for phrase, kind in RELEASED_PHRASES.items() if phrase in sentence), NoteKind.OTHER)
