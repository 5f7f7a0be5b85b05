"""A run's state in words, shared by the terminal and the dashboard page."""

from collections import Counter
from typing import Any


def duration(seconds: float | None) -> str:
    """A length of time.

    >>> duration(42), duration(3725), duration(None)
    ('42 s', '1 h 02 min', 'unknown')
    """
    if seconds is None:
        return "unknown"
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes // 60} h {minutes % 60:02d} min"
        if minutes >= 60
        else f"{minutes} min {rest:02d} s"
        if minutes
        else f"{rest} s"
    )


def stage_of(mosaic: dict[str, Any]) -> str:
    """The pass and stage that a mosaic is in, or was stopped in."""
    if not mosaic["stage"]:
        return ""
    number = f"pass {mosaic['pass_number']}/{mosaic['passes']} " if mosaic["pass_number"] else ""
    return f"{number}{mosaic['stage']} {mosaic['done']}/{mosaic['tasks']}"


def gains(found: list[int]) -> str:
    """The voxels that each pass added."""
    return " ".join(f"{count:+,}" if number else f"{count:,}" for number, count in enumerate(found))


def overview(snapshot: dict[str, Any]) -> str:
    """The whole run in a line."""
    counts = Counter(mosaic["state"] for mosaic in snapshot["mosaics"])
    parts = [", ".join(f"{count} {state}" for state, count in sorted(counts.items()))]
    if snapshot["seconds"]:
        parts.append(f"{duration(snapshot['seconds'])} elapsed")
        parts.append(f"{snapshot['voxels_per_second'] / 1e6:.1f} million voxels/s")
    if (merge := snapshot.get("merge")) and merge["state"] == "running":
        parts.append(f"merging {merge['done']}/{merge['tasks']}")
    elif merge:
        parts.append(f"merge {merge['state']}")
    if snapshot["state"] == "running":
        parts += [f"{snapshot['threads']} worker threads", f"time left: {duration(snapshot['seconds_left'])}"]
    return "; ".join(parts)


def what_was_saved(snapshot: dict[str, Any]) -> str:
    """For a run that failed or was interrupted: why, what is safe on disk, and what to do. Empty for any other."""
    if snapshot["state"] not in ("failed", "interrupted"):
        return ""
    states = [mosaic["state"] for mosaic in snapshot["mosaics"]]
    sentences = [f"Stopped: {snapshot['cause']}."] if snapshot.get("cause") else []
    sentences.append(f"Finished and saved: {states.count('finished')} of {len(states)}.")
    if merge := snapshot.get("merge"):
        is_merged = merge["state"] == "finished"
        sentences.append("The survey is merged from those." if is_merged else "They have not been merged.")
    if snapshot["state"] == "interrupted":
        sentences.append("Give the same command again to resume.")
    else:
        sentences.append("Once the fault is repaired, the same command redoes only what failed.")
    return " ".join(sentences)
