"""What a run records about itself, and the sentences that report it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hisadask.config import Config
from hisadask.finder import finder_named
from hisadask.finders.screening.verdict import untested
from hisadask.finders.search.channel_bins import ChannelBins
from hisadask.finders.search.cube_noise import ChannelFacts
from hisadask.io.reading.companions import find_companion
from hisadask.io.stored_notes import notes_in, stored_notes
from hisadask.measurement.flags import ARTEFACTS
from hisadask.note_kinds import Note, NoteKind
from hisadask.pipeline.planning.input_checks import doubts_about
from hisadask.pipeline.planning.plan import Plan
from hisadask.pipeline.tasks.extraction import ColumnOutcome
from hisadask.pipeline.tasks.label_tasks import FlagCounts
from hisadask.pipeline.tasks.noise import NoiseReport
from hisadask.pipeline.tasks.rating import Rater

MANY_DROPPED, MUCH_ABSORPTION = 0.1, 0.1
UNCHECKED_CONTINUUM = (
    "Continuum was not checked against a map, so absorption of a faint source or an HII region may be rated as "
    "a cloud; --continuum gives the map."
)
REVISED_KINDS = frozenset(
    {
        NoteKind.BEYOND_TRAINING,
        NoteKind.EARLIER_NETWORK,
        NoteKind.NO_SUITABLE_TABLE,
        NoteKind.UNSUITABLE_TABLE,
        NoteKind.UNRATED_VOXELS,
        NoteKind.UNCHECKED_CONTINUUM,
        NoteKind.ON_BRIGHT_CONTINUUM,
        NoteKind.MANY_ARTEFACTS,
        NoteKind.NO_FEATURE_LISTED,
    }
)
"""The notes that no longer hold once a result is rated again."""


@dataclass
class Findings:
    """Counts gathered from the stages. Lists other than ``channels`` are by pass, and the rest is of the last."""

    channels: list[ChannelFacts]
    noise: NoiseReport
    dropped: int = 0
    """Sight lines that the first pass took for continuum absorption."""
    flags: FlagCounts = field(default_factory=FlagCounts)
    after_pass: list[int] = field(default_factory=list)
    by_pass: list[int] = field(default_factory=list)
    without_shell: int = 0
    too_faint: int = 0
    searched: int = 0
    features: int = 0
    catalog: dict[str, Any] = field(default_factory=dict)
    feature_flags: str = ""
    unrated: int = 0
    rater: Rater = field(default_factory=Rater)
    scope_warning: Note | None = None

    def add_pass(self, columns: list[ColumnOutcome]) -> None:
        """Count what one more pass has left."""
        self.after_pass.append(sum(column.voxels for column in columns))
        self.without_shell = sum(column.without_shell for column in columns)
        self.too_faint = sum(column.too_faint for column in columns)

    def count_in_channels(self, factor: int) -> None:
        """Turn the counts of a search on averaged channels into about those of the cube's own voxels."""
        self.after_pass = [factor * voxels for voxels in self.after_pass]
        self.flags = FlagCounts(*(factor * voxels for voxels in self.flags))
        self.without_shell, self.too_faint = factor * self.without_shell, factor * self.too_faint

    @property
    def peak_k(self) -> float | None:
        """The brightest voxel; None if all are blank."""
        return max((channel.peak_k for channel in self.channels if channel.peak_k is not None), default=None)


@dataclass
class RunNotes:
    """What a run has to say: warnings, which need attention, and remarks."""

    warnings: list[Note]
    remarks: list[Note]

    @classmethod
    def surviving_revision(cls, summary: dict[str, Any]) -> "RunNotes":
        """Those of a finished result that hold however it is rated."""
        warnings = [note for note in notes_in(summary, "warnings") if note.kind not in REVISED_KINDS]
        remarks = [note for note in notes_in(summary, "remarks") if note.kind not in REVISED_KINDS]
        return cls(warnings, remarks)

    def stored(self) -> dict[str, Any]:
        """Their entries in a summary."""
        return stored_notes(remarks=self.remarks, warnings=self.warnings)

    def add(self, kind: NoteKind, sentence: str, *, is_warning: bool = False) -> None:
        """Add a remark, or a warning."""
        notes = self.warnings if is_warning else self.remarks
        notes.append(Note(kind, sentence))

    def add_ratings(self, rater: Rater, scope_warning: Note | None, voxels: int, unrated: int) -> None:
        """Add those on a result's ratings."""
        if rater.warning and voxels:
            self.warnings.append(rater.warning)
        if scope_warning:
            self.warnings.append(scope_warning)
        if rater.table_path and unrated:
            self.add(
                NoteKind.UNRATED_VOXELS,
                f"{unrated:,} voxels lie where the reliability table is empty; their f_true is NaN.",
            )

    def add_screening(self, counts: dict[str, Any], has_continuum: bool, voxels: int) -> None:
        """Add those on a result's faults, from the counts of its catalogue."""
        if counts["catalog_rows"] and not has_continuum:
            self.add(NoteKind.UNCHECKED_CONTINUUM, UNCHECKED_CONTINUUM)
        masked = voxels - counts.get("catalogued_voxels", voxels)
        if has_continuum and masked:
            self.add(
                NoteKind.ON_BRIGHT_CONTINUUM,
                f"{masked:,} HISA voxels ({masked / voxels:.0%}) lie on continuum above catalog.max_continuum_k, and "
                "are in no row. Raise that parameter to list clouds in front of bright continuum.",
                is_warning=masked >= MUCH_ABSORPTION * voxels,
            )
        if counts["artefact_absorption_share"] >= MUCH_ABSORPTION:
            causes = ", ".join(words for words in counts["flags"] if words in ARTEFACTS.values())
            self.add(
                NoteKind.MANY_ARTEFACTS,
                "Continuum sources or artefacts could explain the features that hold "
                f"{counts['artefact_absorption_share']:.0%} of the listed absorption ({causes}). They stay in the "
                "cubes and maps, with a low f_true and p_real; select by p_real to leave them out.",
                is_warning=True,
            )


def summarise(found: Findings, plan: Plan) -> dict[str, Any]:
    """The ``summary`` attribute of a result."""
    config = plan.options.config
    sampling = plan.cube.grid.sampling()
    voxels = sum(found.by_pass)
    doubts = doubts_about(plan.cube, found.channels, found.noise, "weight" in plan.companions)
    notes = RunNotes(plan.cube.notes.warnings + doubts, [])
    notes.add_ratings(found.rater, found.scope_warning, voxels, found.unrated)
    notes.add_screening(found.catalog, "continuum" in plan.companions, voxels)
    if found.catalog["catalog_rows"]:
        notes.remarks += untested(np.array(found.noise.level_k, float), sampling.channel_kms)
    else:
        notes.warnings.append(_why_nothing(found, config))
    if found.dropped:
        notes.add(
            NoteKind.CONTINUUM_ABSORPTION,
            f"{found.dropped:,} sight lines go far below zero and were dropped as continuum absorption "
            "(spectral.continuum_sigmas); the map `searched` shows them.",
            is_warning=found.dropped > MANY_DROPPED * max(channel.finite for channel in found.channels),
        )
    if found.without_shell:
        notes.add(
            NoteKind.NO_SHELL,
            f"{found.without_shell:,} voxels were dropped: their features border no usable voxel to give T_U.",
            is_warning=True,
        )
    if (factor := ChannelBins.of(plan.cube.grid.shape[0], sampling, config).factor) > 1:
        notes.add(
            NoteKind.CHANNELS_AVERAGED, f"The searches ran on means of {factor} channels (spectral.search_channel_kms)."
        )
    if skipped := len(found.by_pass) - len(found.after_pass):
        notes.add(
            NoteKind.PASSES_SKIPPED,
            f"Pass {len(found.after_pass)} changed nothing, so each later pass has the same input and result.",
        )
    return {
        "method": config.method,
        "hisa_voxels": voxels,
        "voxels_by_pass": found.by_pass,
        "voxels_after_pass": found.after_pass + found.after_pass[-1:] * skipped,
        "union_voxels": found.flags.spectral + found.flags.spatial - found.flags.both,
        "features": found.features,
        **found.catalog,
        "finite_voxels": sum(channel.finite for channel in found.channels),
        "bright_voxels": sum(channel.bright for channel in found.channels),
        "searched_sight_lines": found.searched,
        "peak_k": found.peak_k,
        "noise": found.noise.described(found.channels),
        "co_cube": find_companion(plan.cube, "co"),
        "reliability_table": found.rater.name,
        "assumptions": [note.sentence for note in plan.cube.notes.assumptions],
        **notes.stored(),
        "network": plan.network("new"),
    }


def flags_in_words(summary: dict[str, Any]) -> str:
    """How many rows have each flag, as a sentence; empty if none has one, or an earlier release did not count them."""
    if not summary.get("flags"):
        return ""
    counts = ", ".join(f"{words} {rows:,}" for words, rows in summary["flags"].items())
    return f"Flags: {counts}. Rows flagged as continuum or artefacts: {summary['artefact_features']:,}."


def _why_nothing(found: Findings, config: Config) -> Note:
    """The first cut after which nothing was left."""
    t_crit_k = config.extraction.t_crit_k
    if found.peak_k is None:
        return Note(NoteKind.BLANK_CUBE, "Every voxel of the cube is blank.")
    if found.features:
        return Note(
            NoteKind.NO_FEATURE_LISTED,
            f"The catalogue is empty: all {found.features:,} features have under catalog.min_voxels, or lie on "
            "continuum above catalog.max_continuum_k.",
        )
    if found.peak_k < t_crit_k:
        return Note(
            NoteKind.FAINT_CUBE,
            f"Nothing in this cube reaches {t_crit_k:g} K (its peak is {found.peak_k:.1f} K), "
            "so it can hold no HISA by extraction.t_crit_k.",
        )
    if not found.searched:
        kind = NoteKind.NOTHING_SEARCHED
        cause = (
            "no sight line was searched: all are under extraction.min_weight, or dropped by spectral.continuum_sigmas"
        )
    elif found.too_faint:
        kind = NoteKind.FAINT_BACKGROUND
        cause = f"{found.too_faint:,} absorbed voxels were found, and all have T_U under extraction.t_crit_k"
    elif config.finder.detects_by_network:
        kind = NoteKind.NOTHING_LIKELY
        cause = "no voxel of a searched sight line reaches deep.min_chance"
    elif not found.flags.spectral:
        kind = NoteKind.NO_SPECTRAL_FLAG
        cause = "the spectral search flagged no voxel (see spectral.threshold, spectral.t_crit_k and spectral.cull_k)"
    elif not found.flags.spatial:
        kind = NoteKind.NO_SPATIAL_FLAG
        cause = "the spatial search flagged no voxel (see spatial.threshold, spatial.t_crit_k and spatial.cull_k)"
    elif not found.flags.both:
        kind = NoteKind.NO_COMMON_FLAG
        cause = "no voxel was flagged by both the spectral and the spatial search"
    else:
        kind = NoteKind.NOTHING_ABSORBED
        cause = (
            f"of the {found.flags.both:,} voxels that both searches flagged, none is darker than its T_U on a sight "
            "line that reaches extraction.min_weight"
        )
    return Note(kind, f"There is no HISA: {cause}.")


def headline(summary: dict[str, Any]) -> str:
    """One sentence on what was found, and in which pass."""
    voxels = summary["hisa_voxels"]
    by_pass = summary["voxels_by_pass"] if finder_named(summary.get("method")).searches_in_passes else []
    if not voxels:
        return f"no HISA in {_counted(len(by_pass), 'pass', 'passes')}" if by_pass else "no HISA"
    found = f"{voxels:,} HISA voxels in {_counted(summary['features'], 'feature', 'features')}"
    shares = ", ".join(f"{count / voxels:.1%} in pass {pass_number}" for pass_number, count in enumerate(by_pass, 1))
    return f"{found}; {shares}" if shares else found


def _counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
