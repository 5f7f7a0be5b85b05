"""Each stage of one cube as a list of tasks, and what they return as records."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hisadask.cluster.scheduling.journal import Journal, Stage
from hisadask.cluster.scheduling.runner import Task
from hisadask.config import Config
from hisadask.finders.search.cube_noise import ChannelFacts, NoiseSums
from hisadask.finders.search.spectral import Detections
from hisadask.io.reading import fingerprint
from hisadask.io.reading.hdus import FitsImage
from hisadask.io.store import files
from hisadask.io.store.checksums import sync_array
from hisadask.pipeline import screening
from hisadask.pipeline.planning.input_checks import bad_channels, impossible_brightness
from hisadask.pipeline.planning.plan import Plan
from hisadask.pipeline.scratch import records
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.summary import Findings
from hisadask.pipeline.tasks import averaging, rating
from hisadask.pipeline.tasks.extraction import ColumnOutcome, collect_shells, interpolate_unabsorbed
from hisadask.pipeline.tasks.ingest import CHECKSUMS, ingest
from hisadask.pipeline.tasks.label_tasks import FlagCounts, join_seams, label_hisa, label_union, number_features
from hisadask.pipeline.tasks.measuring import (
    CatalogOutcome,
    ColumnCounts,
    ColumnRows,
    CutLabels,
    measure,
    measure_angles,
    measure_rows,
    write_catalog,
)
from hisadask.pipeline.tasks.network_tasks import Detected, detect
from hisadask.pipeline.tasks.noise import NoiseReport, measure_noise
from hisadask.pipeline.tasks.search_tasks import spatial_search, spectral_search

COSTS_ONCE = {"ingest": 5, "noise": 0.5, "widths": 1.5, "number": 0.1, "measure": 2, "rows": 4, "catalog": 1, "seal": 1}
COSTS_EACH_PASS = {"search": 13, "label": 1.6, "join": 0.2, "shells": 1, "interpolate": 0.5}
NETWORK_COST, DETECT_COST = 25, 2
FAINT_SHARE = 0.9
RECORDS = (
    records.ColumnPieces,
    records.SeamFeatures,
    records.ColumnShells,
    records.Extracted,
    records.FinalPieces,
    records.Labels,
)


def time_shares(config: Config) -> dict[str, float]:
    """The rough part of a run's time that one stage of each name takes, for the estimate of what is left."""
    once = COSTS_ONCE | screening.COSTS
    once["network"] = NETWORK_COST if config.uses_network else 0
    once["detect"] = DETECT_COST if config.finder.detects_by_network else 0
    once |= {"average": 0, "averaged noise": 0, "spread": 0}  # few cubes have these
    whole = sum(once.values())
    if config.finder.searches_in_passes:
        whole += config.passes * sum(COSTS_EACH_PASS.values())
    return {name: cost / whole for name, cost in (once | COSTS_EACH_PASS).items()}


class Stages:
    """The stages of one cube. Each runs through the journal, and so only once."""

    def __init__(self, plan: Plan, job: Job, journal: Journal) -> None:
        self._plan, self._job, self._journal, self._layout = plan, job, journal, job.layout
        self._too_faint: set[int] = set()

    def ingest(self) -> Findings:
        """Turn the input into ``t_obs``, and measure its noise. Workers read FITS files, and the client the rest."""
        job, cube, slabs = self._job, self._plan.cube, list(self._layout.slabs)
        image = cube.planes.image
        is_file = isinstance(image, FitsImage)
        groups = [slabs] if isinstance(image, FitsImage) and image.gzipped else [[slab] for slab in slabs]
        tasks = [Task(fingerprint.file_digest, (cube.path,))] if is_file else []
        tasks += [Task(ingest, (job, cube.planes, group)) for group in groups]

        def prepare() -> None:
            files.make_folder(job.folder(0, NoiseSums.__name__))
            files.make_folder(f"{job.output.work}/{CHECKSUMS}")

        values: list[Any] = self._journal.values(Stage("ingest", tasks, 0, prepare, on_client=not is_file), object)
        if is_file:
            self._journal.record["identity"]["input"]["sha256"] = values.pop(0)
        facts = [ChannelFacts(*channel) for group in values for channel in group]
        if cause := impossible_brightness(facts):
            for path in (job.output.store, job.output.work):  # or the remedy would be refused as a change
                files.remove(path)
            raise cube.notes.refuse(cause, "brightness_unit=mK (or the true unit)")

        self._note_faint_maps(facts)
        measuring = Task(measure_noise, (job, facts, [group[0] for group in groups]))
        (noise,) = self._journal.values(Stage("noise", [measuring]), NoiseReport)
        return Findings(facts, noise)

    def average_narrow_channels(self, noise: NoiseReport) -> tuple["Stages", NoiseReport]:
        """The stages of the cube that the paper's method searches, and its noise: these, unless channels are narrow."""
        if averaging.bins_of(self._job).factor == 1:
            return self, noise
        job = averaging.averaged_job(self._job)

        def prepare() -> None:
            for name in (*averaging.OWN_VARIABLES, NoiseSums.__name__):
                files.make_folder(job.folder(0, name))

        tasks = [Task(averaging.average_channels, (self._job, slab)) for slab in job.layout.slabs]
        slabs = self._journal.values(Stage("average", tasks, 0, prepare), list[ChannelFacts])
        facts = [channel for slab in slabs for channel in slab]
        measuring = Task(measure_noise, (job, facts, list(job.layout.slabs)))
        (noise,) = self._journal.values(Stage("averaged noise", [measuring]), NoiseReport)
        searches = Stages(self._plan, job, self._journal)
        searches._note_faint_maps(facts)
        return searches, noise

    def spread_over_narrow_channels(self, last_pass: int, found: Findings) -> None:
        """Bring what was found on averaged channels back to the cube's own."""
        if (factor := averaging.bins_of(self._job).factor) > 1:
            tasks = self._by_column(averaging.spread_over_channels, last_pass)
            self._journal.run(Stage("spread", tasks, 0, partial(self._make_folders, last_pass)))
            found.count_in_channels(factor)

    def consult_network(self, found: Findings, rated_pass: int | None = None) -> None:
        """Choose what rates the voxels, and run the network if that or the method needs it."""
        levels = found.noise.levels(found.channels)
        found.rater = rating.choose_rater(self._job, self._plan.table, levels)
        if found.rater.by_network or self._job.config.finder.detects_by_network:
            is_bright = [channel.bright > 0 for channel in found.channels]
            statistics = is_bright, levels["bright_k"], found.noise.level_k
            found.scope_warning = rating.consult_network(self._job, self._journal, *statistics, rated_pass)

    def detect(self, found: Findings) -> None:
        """The deep method's one pass."""
        tasks = [Task(detect, (self._job, column, found.noise)) for column in self._layout.columns]
        columns = self._journal.values(Stage("detect", tasks, 0, partial(self._make_folders, 1)), Detected)
        found.add_pass([column.outcome for column in columns])
        found.dropped = sum(column.dropped for column in columns)
        found.flags = FlagCounts(*[sum(column.likely for column in columns)] * 3)

    def every_channel(self) -> set[int]:
        """What the first pass has to search."""
        return set(range(self._layout.shape[0]))

    def search(self, pass_number: int, changed: set[int], noise: NoiseReport) -> int:
        """Both searches, given the channels that have ``changed``. Returns how many sight lines absorb continuum."""
        job, layout = self._job, self._layout
        tasks = [Task(spectral_search, (job, pass_number, column, noise)) for column in layout.columns]
        correlation = noise.correlation if job.config.spectral.measures_noise else None
        anywhere = changed - self._too_faint
        for slab in layout.slabs:
            channels = range(layout.shape[0])[layout.channels(slab)[0]]
            maps = [place for place, channel in enumerate(channels) if channel in anywhere]
            tasks.append(Task(spatial_search, (job, pass_number, slab, maps, correlation)))

        def prepare() -> None:
            for name in ("spectral", "spatial", Detections.__name__):
                files.make_folder(job.folder(pass_number, name))
            if pass_number == 1:
                files.remove(job.folder(0, NoiseSums.__name__))
                for name in ("usable", records.SightLineNoise.__name__):
                    files.make_folder(job.folder(0, name))
            self._make_folders(pass_number)

        return sum(self._journal.values(Stage("search", tasks, pass_number, prepare), int))

    def label_union(self, pass_number: int) -> FlagCounts:
        """Features of the voxels that either search flagged."""
        labelling = Stage("label", self._by_column(label_union, pass_number), pass_number)
        columns = self._journal.values(labelling, FlagCounts)
        self._journal.run(Stage("join", [Task(join_seams, (self._job, pass_number))], pass_number))
        return FlagCounts(*np.sum(columns, axis=0).tolist())

    def extract(self, pass_number: int) -> list[ColumnOutcome]:
        """T_U from each feature's shell, and the final filters."""
        self._journal.run(Stage("shells", self._by_column(collect_shells, pass_number), pass_number))
        interpolation = Stage("interpolate", self._by_column(interpolate_unabsorbed, pass_number), pass_number)
        columns = self._journal.values(interpolation, ColumnOutcome)

        for spent in (records.ColumnPieces, records.ColumnShells):
            files.remove(self._job.folder(pass_number, spent.__name__))
        if pass_number > 1:
            files.remove(self._job.folder(pass_number - 1, ""))
        return columns

    def show(self, after_pass: list[int]) -> None:
        """Put on the board the voxels that each pass has added."""
        self._journal.board.update(
            self._job.output.stem, found=np.diff(np.maximum.accumulate(after_pass), prepend=0).tolist()
        )

    def measure(self, last_pass: int, found: Findings) -> None:
        """Labels, widths, faults, ratings, maps and the catalogue (section 3.3); their counts go into ``found``."""
        job, journal = self._job, self._journal
        angles = [Task(measure_angles, (job, last_pass, slab)) for slab in self._layout.slabs]
        journal.run(Stage("widths", self._by_column(label_hisa, last_pass) + angles))
        (found.features,) = journal.values(Stage("number", [Task(number_features, (job, last_pass))]), int)
        bad = bad_channels(np.array(found.noise.level_k), np.array(found.noise.channel_k))
        screening.screen_hisa(job, journal, bad, last_pass)

        columns = journal.values(Stage("measure", self._by_column(measure, last_pass, found.rater)), ColumnCounts)
        found.by_pass = np.sum([column.by_pass for column in columns], axis=0).tolist()
        found.searched = sum(column.searched for column in columns)
        found.unrated = sum(column.unrated for column in columns)
        journal.run(Stage("rows", self._by_column(measure_rows, last_pass)))
        tasks = [Task(write_catalog, (job, last_pass, self._plan.cube.header_text, self._plan.network("new")))]
        tasks.append(Task(sync_array, (job.variable("t_obs").path,)))
        (written,) = journal.values(Stage("catalog", tasks), CatalogOutcome)
        found.catalog, found.feature_flags = written

    def _note_faint_maps(self, facts: list[ChannelFacts]) -> None:
        """U is a smooth version of the map, so far below T_crit the spatial search can flag nothing."""
        least_k = FAINT_SHARE * self._job.config.spatial.t_crit_k
        self._too_faint = {k for k, channel in enumerate(facts) if least_k > 0 and (channel.peak_k or 0) < least_k}

    def _make_folders(self, pass_number: int) -> None:
        for kind in (*RECORDS, ColumnRows, CutLabels):
            files.make_folder(self._job.folder(pass_number, kind.__name__))

    def _by_column(self, function: Callable[..., Any], pass_number: int, *arguments: Any) -> list[Task]:
        return [Task(function, (self._job, pass_number, column, *arguments)) for column in self._layout.columns]
