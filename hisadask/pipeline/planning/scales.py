"""The method's scales in a cube's own pixels and channels, and warnings where they lose their meaning."""

from hisadask.config import Config
from hisadask.finders.deep.binning import Binning
from hisadask.io.reading.notes import Notes
from hisadask.note_kinds import NoteKind
from hisadask.sampling import Sampling


def scales(config: Config, sampling: Sampling) -> dict[str, str]:
    """Each scale as the searches will use it."""
    if config.finder.detects_by_network:
        channels, rows, columns = Binning((1, 1, 1), sampling).factors
        return {"The network's voxel": f"{columns} x {rows} pixels, {channels} channels"}
    described = {}
    for key, value in config.flat().items():
        if key.startswith("input.") or value is None:
            continue
        if key.endswith("box_arcmin"):
            described[key] = "{:g}' = {} x {} pixels".format(value, *sampling.box(value)[::-1])
        elif key.endswith("_arcmin"):
            described[key] = "{:g}' = {:.1f} x {:.1f} pixels".format(value, *sampling.pixels(value)[::-1])
        elif key == "spectral.search_channel_kms":
            described[key] = (
                f"{value:g} km/s: channels are searched {max(1, round(sampling.channels(value)))} at a time"
            )
        elif key.endswith("_kms"):
            described[key] = f"{value:g} km/s = {sampling.channels(value):.1f} channels"
    return described


def warn_of_scales(notes: Notes, config: Config, sampling: Sampling, shape: tuple[int, int, int]) -> None:
    """Note each scale that the beam, the channels or the cube's size defeats."""
    if not config.finder.searches_in_passes:
        return
    spectral, spatial = config.spectral, config.spatial
    band_kms = shape[0] * sampling.channel_kms
    side_arcmin = min(shape[1] * sampling.pixel_y_arcmin, shape[2] * sampling.pixel_x_arcmin)
    if sampling.channel_kms > spectral.narrow_fwhm_kms:
        notes.warn(
            NoteKind.CHANNELS_OVER_LINE_FIT,
            f"Channels of {sampling.channel_kms:.3g} km/s are too wide for the {spectral.narrow_fwhm_kms:g} km/s "
            "line fit (spectral.narrow_fwhm_kms), so narrow HISA will be missed.",
        )
    if 3 * sampling.channel_kms > spectral.clean_fwhm_kms:
        notes.warn(
            NoteKind.NARROW_SPECTRAL_KERNEL,
            f"The {spectral.clean_fwhm_kms:g} km/s CLEAN kernel (spectral.clean_fwhm_kms) is under 3 channels wide, "
            "so U follows any dip.",
        )
    if band_kms < 2 * spectral.clean_fwhm_kms:
        notes.warn(NoteKind.NARROW_BAND, f"The band, {band_kms:.3g} km/s, is under twice spectral.clean_fwhm_kms.")
    if sampling.beam_arcmin > spectral.box_arcmin:
        notes.warn(
            NoteKind.BEAM_OVER_BOX,
            f"The {sampling.beam_arcmin:.3g}' beam is wider than the {spectral.box_arcmin:g}' box "
            "(spectral.box_arcmin), which then lowers no noise.",
        )
    if 3 * sampling.beam_arcmin > spatial.clean_fwhm_arcmin:
        notes.warn(
            NoteKind.NARROW_SPATIAL_KERNEL,
            f"The {spatial.clean_fwhm_arcmin:g}' CLEAN kernel (spatial.clean_fwhm_arcmin) is under 3 beams wide, "
            "so the spatial search cannot tell HISA from emission.",
        )
    if side_arcmin < spatial.clean_fwhm_arcmin:
        notes.warn(
            NoteKind.SMALL_MAP,
            f"The map, {side_arcmin:.3g}' across, is smaller than spatial.clean_fwhm_arcmin, "
            "so U is nearly flat on it.",
        )
