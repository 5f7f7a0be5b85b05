"""The kinds of warning, remark and assumption. Notes are grouped, replaced and tested by kind, never by their words.

Stores and users' filters hold a kind's name in lower case, so a released one is never renamed.
"""

from dataclasses import dataclass
from enum import StrEnum, auto


class NoteKind(StrEnum):
    """What two notes share if they say the same thing with other numbers or names."""

    OTHER = auto()

    # What was assumed of an input
    HDU_CHOSEN = auto()
    CARDS_NOT_INHERITED = auto()
    STOKES_PLANE = auto()
    STOKES_AS_INTENSITY = auto()
    BEAMS_FROM_CARDS = auto()
    BEAM_FROM_HISTORY = auto()
    CGPS_BEAM = auto()
    JANSKYS_CONVERTED = auto()
    CONTAMINATED_CHANNELS = auto()
    CAR_READING = auto()
    NO_PROJECTION = auto()
    NO_EQUINOX = auto()
    VELOCITY_CONVENTION = auto()
    VELOCITIES_NOT_LSR = auto()
    FREQUENCIES_ANCHORED = auto()
    FREQUENCIES_CONVERTED = auto()
    NO_SPECTRAL_UNIT = auto()
    NO_REST_FREQUENCY = auto()
    WEIGHT_MAP = auto()
    CONTINUUM_MAP = auto()
    MAP_FROM_CUBE = auto()
    WEIGHT_FROM_RMS = auto()
    WEIGHT_FROM_PRIMARY_BEAM = auto()
    WEIGHTS_SCALED = auto()
    MOMENT_MASKED = auto()
    OWN_COORDINATES = auto()

    # A header
    CARDS_INHERITED = auto()
    NO_REFERENCE_CARD = auto()
    ROTATION_OVERRULED = auto()
    ROTATION_MISPLACED = auto()
    AMBIGUOUS_CAR = auto()
    NO_BEAM = auto()
    SMALL_BEAM = auto()
    UNSOUND_BEAMS = auto()
    NO_BRIGHTNESS_UNIT = auto()
    ANTENNA_TEMPERATURE = auto()
    BLANK_IN_FLOATS = auto()
    FOREIGN_HISTORY = auto()
    BAND_NOT_GALACTIC = auto()
    IMPOSSIBLE_CHANNELS = auto()
    VELOCITY_CARDS_DISAGREE = auto()
    NOT_THE_HI_LINE = auto()
    NO_VELOCITY_FRAME = auto()
    DOUBTFUL_REST_FREQUENCY = auto()
    REST_FREQUENCY_CORRECTED = auto()
    FILL_VALUE = auto()

    # Maps of weight and continuum
    NO_WEIGHT_MAP = auto()
    PARTIAL_WEIGHT_MAP = auto()
    WEIGHT_PLANES_DIFFER = auto()
    WEIGHT_TAKEN_AS_RMS = auto()
    WEIGHT_LIKE_RMS = auto()
    PARTIAL_CONTINUUM_MAP = auto()
    BLANKS_IN_CONTINUUM = auto()
    CONTINUUM_SMOOTHED = auto()
    CONTINUUM_BEAM = auto()
    CONTINUUM_SCALED = auto()
    CONTINUUM_FREQUENCY = auto()

    # Parameters that do not suit the cube
    IDLE_PARAMETERS = auto()
    CHANNELS_OVER_LINE_FIT = auto()
    NARROW_SPECTRAL_KERNEL = auto()
    NARROW_BAND = auto()
    BEAM_OVER_BOX = auto()
    NARROW_SPATIAL_KERNEL = auto()
    SMALL_MAP = auto()

    # The cube's own numbers
    BASELINE = auto()
    BAD_CHANNELS = auto()
    UNEVEN_NOISE = auto()
    BRIGHT_PEAK = auto()
    IMPOSSIBLE_BRIGHTNESS = auto()
    INPUT_IS_A_RESULT = auto()

    # The search
    CONTINUUM_ABSORPTION = auto()
    NO_SHELL = auto()
    CHANNELS_AVERAGED = auto()
    PASSES_SKIPPED = auto()
    SLOW_PROCESSOR = auto()

    # Why the catalogue has no row
    BLANK_CUBE = auto()
    FAINT_CUBE = auto()
    NOTHING_SEARCHED = auto()
    NOTHING_LIKELY = auto()
    NO_SPECTRAL_FLAG = auto()
    NO_SPATIAL_FLAG = auto()
    NO_COMMON_FLAG = auto()
    NOTHING_ABSORBED = auto()
    FAINT_BACKGROUND = auto()
    NO_FEATURE_LISTED = auto()

    # Ratings and screening
    BEYOND_TRAINING = auto()
    EARLIER_NETWORK = auto()
    NO_SUITABLE_TABLE = auto()
    UNSUITABLE_TABLE = auto()
    UNRATED_VOXELS = auto()
    UNCHECKED_CONTINUUM = auto()
    ON_BRIGHT_CONTINUUM = auto()
    MANY_ARTEFACTS = auto()
    STEPS_UNTESTED = auto()
    DIMMING_UNTESTED = auto()

    # Surveys and folders of results
    MISSING_MOSAIC = auto()
    UNLIKE_PARAMETERS = auto()
    MISALIGNED_GRIDS = auto()
    UNSCREENED_MOSAICS = auto()
    UNFINISHED_FOLDER = auto()

    # Work on a result
    OLD_VELOCITIES = auto()
    EDITED_DATASET = auto()
    EMPTY_LABELS = auto()
    EMPTY_SELECTION = auto()
    UNMATCHED_MARKS = auto()
    UNCOVERED_POSITIONS = auto()
    NO_SPECTRAL_RESPONSE = auto()
    NO_DISTANCE = auto()
    DISTANCE_WITHOUT_UNIT = auto()
    UNLIKELY_DISTANCE = auto()
    NEGATIVE_DISTANCE_ERROR = auto()
    LARGE_DISTANCE_ERROR = auto()
    WIDE_REGION = auto()
    CUT_LINE = auto()
    PERHAPS_PADDING = auto()

    # A user's table
    ROWS_LEFT_OUT = auto()
    UNREAD_COLUMN = auto()
    UNREAD_CELLS = auto()
    NO_NAMES = auto()
    UNIT_IN_A_COMMENT = auto()
    SHORT_ROWS = auto()
    DOUBTFUL_COLUMN = auto()
    PLACEHOLDERS = auto()

    # Marks, and output folders
    UNUSED_MARKS = auto()
    CONFLICTING_MARKS = auto()
    RECUT_MARKS = auto()
    UNKNOWN_VERDICTS = auto()
    MIXED_FILES = auto()
    OUTDATED_FILES = auto()
    OUTDATED_SURVEY = auto()


@dataclass(frozen=True)
class Note:
    """A sentence for the user, and its kind."""

    kind: NoteKind
    sentence: str

    def __str__(self) -> str:
        return self.sentence
