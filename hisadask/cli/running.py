"""``hisadask run`` and ``hisadask survey``."""

import sys
import time
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Annotated, Any

import typer

from hisadask.cli import options as o
from hisadask.cli.printing import aligned, say
from hisadask.errors import HisaError
from hisadask.note_kinds import NoteKind

DryRun = Annotated[bool, typer.Option("--dry-run", help="Check everything, list the plan, and stop.")]


def _command(is_survey: bool) -> Any:
    """The two commands differ only in what they take for input, and in the merging."""
    source = (
        typer.Argument(metavar="FOLDER|FILE.toml", help="The mosaics, or a folder of their finished stores.")
        if is_survey
        else typer.Argument(metavar="CUBE...", help="FITS cubes or Zarr stores.")
    )

    only = typer.Option("--only-these", help="Leave out the mosaics of an earlier survey in DIR.", hidden=not is_survey)

    def command(
        sources: Annotated[list[str], source],
        output: o.Folder,
        workers: o.Workers,
        config: o.ConfigFile = None,
        settings: o.Settings = None,
        method: o.Method = None,
        passes: o.Passes = None,
        velocity_range: o.VelocityRange = None,
        region: o.Region = None,
        ignore_channels: o.IgnoreChannels = None,
        tile: o.Tile = None,
        slab: o.Slab = None,
        in_flight: o.InFlight = None,
        performance_report: o.Performance = None,
        weight: o.Weight = None,
        rms: o.Rms = None,
        continuum: o.Continuum = None,
        reliability: o.Reliability = None,
        overwrite: o.Overwrite = False,
        only_these: Annotated[bool, only] = False,
        verbose: o.Verbose = False,
        dry_run: DryRun = False,
    ) -> None:
        start = time.perf_counter()
        chosen = o.chosen_config(config, settings, passes, velocity_range, region, ignore_channels, method)
        from hisadask.pipeline.startup.early_start import EarlyStart, early_start

        is_here = workers.scheduler is None and workers.cluster is None and not dry_run
        with (
            early_start(chosen, sources, bool(workers.workers or performance_report))
            if is_here
            else nullcontext(EarlyStart()) as begun
        ):
            from hisadask.api.execution import execute, plan_survey
            from hisadask.pipeline.batch import plan_batch
            from hisadask.pipeline.planning.plan import Options, Request
            from hisadask.pipeline.survey.listing import split_finished

            shown = {"in_flight": in_flight, "performance_report": performance_report, "verbose": verbose}
            compute = workers.compute(early_start=begun, **shown)
            listed, stores = split_finished(sources, output) if is_survey else ([Request(name) for name in sources], [])
            requests = [each if each.weight or each.rms else replace(each, weight=weight, rms=rms) for each in listed]
            requests = [replace(each, continuum=each.continuum or continuum) for each in requests]
            options = Options(chosen, tile, slab, overwrite, reliability)
            planned = plan_survey(requests, stores, output, options, keep=not only_these) if is_survey else None
            batch = planned.batch if planned else plan_batch(requests, output, options)
            if dry_run:
                _print_plan(batch, compute)
            else:
                merged = execute(batch, compute, planned)
                print_summary(batch, merged)
                say(f"Done in {time.perf_counter() - start:.0f} s.")
        _exit_on_failures(batch)

    return command


run, survey = _command(False), _command(True)
run.__name__, run.__doc__ = "run", "Find the HISA in cubes. The same command resumes an unfinished run."
survey.__name__, survey.__doc__ = "survey", "Run every mosaic of a survey, and merge them into one catalogue."


def rate(
    store: Annotated[str, typer.Argument(metavar="STORE|DIR", help="A result, a folder of results, or a survey.")],
    settings: o.Settings = None,
    reliability: o.Reliability = None,
    *,
    workers: o.Workers,
) -> None:
    """Rate a result again, or change its catalog.* parameters, with no new search."""
    from hisadask.api.rating import rate_on
    from hisadask.config import parse_settings
    from hisadask.pipeline.summary import flags_in_words
    from hisadask.science.expected_false import belief_in_words

    results = rate_on(workers.compute(), store, parse_settings(settings or ()), reliability)
    for result in results:
        summary = result.hisa.summary
        name = f"{result.attrs['name']}: " if len(results) > 1 else ""
        say(name + (belief_in_words(summary, summary["catalog_rows"]) or "No feature is rated."))
        if flags := flags_in_words(summary):
            say(flags)
        _say_if_continuum_is_unchecked([summary])
        for line in summary["warnings"]:
            say(f"Warning: {line}")


def print_summary(batch: Any, merged: dict[str, Any] | None = None) -> None:
    """What was found, what to beware of, and where it lies."""
    from hisadask.io.stored_notes import grouped_warnings, notes_in
    from hisadask.pipeline.summary import flags_in_words, headline
    from hisadask.science.expected_false import belief_in_words

    say("\nSummary")
    for plan in (each for each in batch.plans if each.output.stem in batch.summaries and merged is None):
        summary = batch.summaries[plan.output.stem]
        say(f"{plan.output.stem}: {headline(summary)}")
        remarks = [note.sentence for note in notes_in(summary, "remarks") if note.kind != NoteKind.UNCHECKED_CONTINUUM]
        belief = belief_in_words(summary, summary["catalog_rows"])
        for line in filter(None, [belief, flags_in_words(summary), *remarks]):
            say(f"  {line}")
        say(f"  {plan.output.store}\n  {plan.output.catalog} ({summary['catalog_rows']:,} rows)")
    if merged is None:
        for note in grouped_warnings(batch.summaries):
            say(f"Warning: {note}")
    else:
        say(
            f"Survey of {len(merged['mosaics'])} mosaics: {merged['hisa_voxels']:,} HISA voxels in "
            f"{merged['features']:,} features; "
            f"{merged['across_seams']:,} cross a seam"
        )
        for line in filter(None, [belief_in_words(merged, merged["catalog_rows"]), flags_in_words(merged)]):
            say(f"  {line}")
        for line in merged["warnings"]:
            say(f"  Warning: {line}")
        say(f"  {batch.folder}/survey_catalog.ecsv ({merged['catalog_rows']:,} rows)")
    _say_if_continuum_is_unchecked(batch.summaries.values())


def _say_if_continuum_is_unchecked(summaries: Iterable[dict[str, Any]]) -> None:
    """Once for all the cubes."""
    from hisadask.io.stored_notes import notes_in

    remarks = {note.kind: note for summary in summaries for note in notes_in(summary, "remarks")}
    if unchecked := remarks.get(NoteKind.UNCHECKED_CONTINUUM):
        say(unchecked.sentence)


def _print_plan(batch: Any, compute: Any) -> None:
    from hisadask.io.store.files import free_bytes, is_url, readable_size

    rows = [["Cube", "Size", "State", "Maps", "Result", "Scratch", "Worker memory"]]
    for plan in batch.plans:
        shape = plan.cube.grid.shape
        sizes = map(readable_size, (*plan.cube.disk_bytes, plan.worker_bytes(plan.layout())))
        rows.append(
            [
                plan.output.stem,
                " x ".join(map(str, shape[::-1])),
                batch.states[plan.output.stem],
                ", ".join(plan.companions) or "none",
                *sizes,
            ]
        )
    say(aligned(rows))
    for plan in batch.plans:
        for note in plan.cube.notes.warnings:
            say(f"{plan.output.stem}: Warning: {note}")
    threads = compute.definition.most_threads()
    flying = batch.in_flight(threads, compute.in_flight)
    free = "" if is_url(batch.folder) else f"; {readable_size(free_bytes(batch.folder))} is free"
    say(
        f"With {threads} workers, "
        f"{flying} in flight need about {readable_size(batch.disk_needed(flying))} of disk{free}."
    )


def _exit_on_failures(batch: Any) -> None:
    for stem, error in batch.failures.items():
        if "--debug" in sys.argv:
            raise error
        cause = str(error) if isinstance(error, HisaError) else f"{type(error).__name__}: {error} (--debug shows where)"
        say(f"hisadask: error: {cause if stem in cause else f'{stem}: {cause}'}", error=True)
    if batch.failures:
        failed = f"{len(batch.failures)} of {len(set(batch.states) | set(batch.failures))} cubes failed"
        saved = f"; the others are saved in {batch.folder}, and the same command redoes only what failed"
        raise HisaError(failed + saved if batch.summaries else failed)
