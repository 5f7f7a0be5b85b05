"""What a run records about itself, and the sentences that report it."""

from dataclasses import dataclass, field
from typing import Any

from hisadask.config import Config
from hisadask.pipeline.ingest import ChannelFacts
from hisadask.pipeline.rating import noise_levels
from hisadask.reading.notes import Notes
from hisadask.store.reliability import ReliabilityTable

MANY_DROPPED = 0.1


@dataclass
class Findings:
    """Counts gathered from the stages; lists other than ``channels`` are by pass."""

    channels: list[ChannelFacts] = field(default_factory=list)
    dropped: list[int] = field(default_factory=list)
    union: list[int] = field(default_factory=list)
    after_pass: list[int] = field(default_factory=list)
    by_pass: list[int] = field(default_factory=list)
    no_shell: int = 0
    features: int = 0
    rows: int = 0
    unrated: int = 0
    table: ReliabilityTable | None = None
    table_warning: str = ""


def summarise(found: Findings, notes: Notes, config: Config) -> dict[str, Any]:
    """The ``summary`` attribute of a result."""
    finite, bright = sum(each.finite for each in found.channels), sum(each.bright for each in found.channels)
    peak = max((each.peak_k for each in found.channels if each.peak_k is not None), default=None)
    voxels, warnings, remarks = sum(found.by_pass), list(notes.warnings), list[str]()
    if peak is None:
        warnings.append("Every voxel of the cube is blank.")
    elif not bright:
        warnings.append(
            f"Nothing in this cube reaches {config.extraction.t_crit_k:g} K (its peak is {peak:.1f} K), "
            "so it can hold no HISA by extraction.t_crit_k."
        )
    if found.dropped[0]:
        many = found.dropped[0] > MANY_DROPPED * max(each.finite for each in found.channels)
        (warnings if many else remarks).append(
            f"{found.dropped[0]:,} sight lines go far below zero and were dropped as continuum absorption "
            "(spectral.continuum_sigmas)."
        )
    if found.no_shell:
        warnings.append(f"{found.no_shell:,} voxels were dropped: their features border no usable voxel to give T_U.")
    if voxels and found.table_warning:
        warnings.append(found.table_warning)
    if found.table and found.unrated:
        remarks.append(f"{found.unrated:,} voxels lie where the reliability table is empty; their f_true is NaN.")
    if skipped := config.passes - len(found.after_pass):
        remarks.append(
            f"Pass {len(found.after_pass)} changed nothing, so each later pass has the same input and result."
        )
    return {
        "hisa_voxels": voxels,
        "voxels_by_pass": found.by_pass,
        "voxels_after_pass": found.after_pass + found.after_pass[-1:] * skipped,
        "union_voxels": found.union[-1],
        "features": found.features,
        "catalog_rows": found.rows,
        "finite_voxels": finite,
        "bright_voxels": bright,
        "peak_k": peak,
        "noise": noise_levels(found.channels),
        "reliability_table": found.table.name if found.table else None,
        "assumptions": notes.assumptions,
        "remarks": remarks,
        "warnings": warnings,
    }


def headline(summary: dict[str, Any]) -> str:
    """One sentence on what was found, and in which pass."""
    voxels, passes = summary["hisa_voxels"], len(summary["voxels_by_pass"])
    if not voxels:
        return f"no HISA in {passes} pass{'es' * (passes > 1)}"
    shares = ", ".join(
        f"{count / voxels:.1%} in pass {number}" for number, count in enumerate(summary["voxels_by_pass"], 1)
    )
    return f"{voxels:,} HISA voxels in {summary['features']:,} features; {shares}"
