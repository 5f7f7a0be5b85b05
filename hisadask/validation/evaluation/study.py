"""An evaluation's folder: which models it has run, and what their counts add up to."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import Runner, Task
from hisadask.config import Config, InputConfig
from hisadask.errors import HisaError
from hisadask.finders.deep.provenance import network_for
from hisadask.io.reading.fingerprint import file_digest
from hisadask.io.store import files, tables
from hisadask.io.store.reliability import write_reliability
from hisadask.io.store.results import FORMAT_KEY
from hisadask.pipeline.tasks import reliability_choice
from hisadask.sampling import Sampling
from hisadask.validation.evaluation import histograms, truth
from hisadask.validation.evaluation.claims import claims
from hisadask.validation.evaluation.trials import evaluate_model
from hisadask.validation.skies.sky import Model
from hisadask.version import RESULTS_VERSION, __version__

RECORD, HISTOGRAMS, STEM = "evaluation.json", "histograms.zarr", "evaluation"
PRODUCTS = (
    "models",
    HISTOGRAMS,
    "reliability.npz",
    "scores.ecsv",
    "calibration.ecsv",
    "claims.ecsv",
    "comparison.ecsv",
)
PRODUCTS += ("counts.png", "fractions.png", "drifts.png", "comparison.png")  # type: ignore[assignment]
NAMED_IF_SET = ("fluid", "simulation", "continuum", "artefacts", "cloudlets")
"""Parts of a recipe that the records of earlier releases lack."""


@dataclass(frozen=True)
class Evaluation:
    """What one parameter set gave. ``histograms`` also holds f_det, f_true and the drifts."""

    name: str
    folder: str
    scores: dict[str, float]
    calibration: Table
    histograms: xr.Dataset


@dataclass(frozen=True)
class Study:
    """``count`` models, with seeds from that of ``model``, each searched with every one of ``configs``."""

    folder: str
    name: str
    model: Model
    count: int
    configs: Mapping[str, Config]
    reliability: str | None = None

    def folder_of(self, name: str) -> str:
        """Where a parameter set's products lie."""
        return self.folder if len(self.configs) == 1 else f"{self.folder}/set-{list(self.configs).index(name) + 1}"

    def identity(self) -> dict[str, Any]:
        """What the counts of a seed depend on."""
        recipe = {key: value for key, value in asdict(self.model).items() if value or key not in NAMED_IF_SET}
        identity = {f"model.{key}": value for key, value in recipe.items() if key != "seed"}
        if self.model.simulation and files.is_file(self.model.simulation):
            identity["simulation"] = file_digest(self.model.simulation)
        identity |= {"hisadask": RESULTS_VERSION, "reliability": self.reliability and file_digest(self.reliability)}
        for number, config in enumerate(self.configs.values(), 1):
            identity |= {f"set {number}: {key}": value for key, value in config.flat().items()}
            identity[f"set {number}: network"] = network_for(config, bool(self.reliability))
        return json.loads(json.dumps(identity))

    def pending(self) -> list[Task]:
        """A task for each model that lacks counts."""
        tasks = []
        for seed in self._seeds():
            configs = {
                f"{self.folder_of(name)}/models/{seed}": for_models(config) for name, config in self.configs.items()
            }
            if missing := {path: config for path, config in configs.items() if not files.exists(path)}:
                tasks.append(Task(evaluate_model, (replace(self.model, seed=seed), missing, self.reliability)))
        return tasks

    def run(self, runner: Runner, board: Board) -> None:
        """Run the pending models."""
        for name in self.configs:
            files.make_folder(f"{self.folder_of(name)}/models")
        tasks, board.threads = self.pending(), runner.threads()
        board.add(STEM, self.count * int(np.prod(self.model.shape)))
        board.update(STEM, state="running", stage="models", tasks=self.count, fraction=1 - len(tasks) / self.count)
        for done, (position, outcome) in enumerate(runner.run(tasks), self.count - len(tasks) + 1):
            board.update(STEM, worked=True, done=done, fraction=done / self.count)
            board.log(
                f"Model {done} of {self.count} (seed {tasks[position].arguments[0].seed}) took {outcome.seconds:.0f} s"
            )
        board.update(STEM, state="finished", stage="")

    def conclude(self, name: str, command: str) -> Evaluation:
        """Merge one parameter set's counts, and write its histograms, scores and reliability table."""
        folder, config, sampling = self.folder_of(name), self.configs[name], self.model.sampling
        counts = [tables.Table(f"{folder}/models/{seed}").arrays() for seed in self._seeds()]
        evaluation = conclude(name, folder, counts, list(self._seeds()), sampling, config)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            noise = np.nanmean([each["noise"] for each in counts], axis=0).round(3)
        levels = {
            key: float(value) if value > 0 else None for key, value in zip(("quiet_k", "bright_k"), noise, strict=True)
        }
        provenance = reliability_choice.conditions(config, sampling, levels) | {
            "model": asdict(self.model),
            "models": self.count,
        }
        provenance |= {
            "hisadask_version": __version__,
            "command": command,
            "found_voxels": evaluation.scores["n_found"],
        }
        if evaluation.scores["n_found"]:
            table = histograms.reliability_table(
                evaluation.histograms, _least_widths(sampling, config), self.name, provenance
            )
            write_reliability(f"{folder}/reliability.npz", table)
        return evaluation

    def _seeds(self) -> range:
        return range(self.model.seed, self.model.seed + self.count)


def for_models(config: Config) -> Config:
    """The parameters without those that describe one input file."""
    return config.model_copy(update={"input": InputConfig()})


def check_folder(folder: str, identity: dict[str, Any], overwrite: bool) -> bool:
    """Refuse a folder that holds another's files or another evaluation. Returns whether it must be cleared."""
    if files.is_url(folder) or files.is_file(folder):
        raise HisaError(f"{folder}: an evaluation needs a folder on disk")
    stored = files.read_json(f"{folder}/{RECORD}")
    if stored is None and (foreign := _products(folder)):
        raise HisaError(
            f"{folder}/{foreign[0]} is in the way, and no hisadask evaluation wrote it; choose another folder"
        )
    changed = [key for key in identity | stored if identity.get(key) != stored.get(key)] if stored else []
    if changed and not overwrite:
        key = changed[0]
        raise HisaError(
            f"{folder} holds an evaluation with {key} = {stored.get(key)}, not {identity.get(key)}. "
            "Choose another folder, or replace it with --overwrite"
        )
    return overwrite


def claim_folder(folder: str, identity: dict[str, Any], overwrite: bool) -> None:
    """Make a checked folder ours."""
    if check_folder(folder, identity, overwrite):
        for name in _products(folder):
            files.remove(f"{folder}/{name}")
    files.write_json(f"{folder}/{RECORD}", identity)


def conclude(
    name: str, folder: str, counts: Sequence[Any], seeds: Sequence[int], sampling: Sampling, config: Config
) -> Evaluation:
    """Write the histograms and the tables of scores that some counts add up to."""
    tallies = [{key[6:]: value.squeeze() for key, value in each.items() if key.startswith("tally_")} for each in counts]
    sums = {key: np.sum([each[key] for each in tallies], axis=0) for key in tallies[0]}
    scores, calibration = truth.scores(sums), truth.calibration(sums)
    by_model = Table(
        [{"seed": seed} | truth.scores(each) for seed, each in zip(seeds, tallies, strict=True)],
        descriptions=truth.SCORES,
    )
    merged = histograms.with_measures(histograms.merge(counts), _least_widths(sampling, config))
    merged.attrs = {
        FORMAT_KEY: 1,  # evaluations have not changed since
        "hisadask_version": __version__,
        "kind": "evaluation",
        "name": name,
        "models": len(counts),
    }
    merged.attrs |= {"scores": json.dumps(scores), "config": config.model_dump_json()}
    merged.attrs["voxels_by_pass"] = np.sum([each["by_pass"] for each in counts], axis=0).tolist()
    with warnings.catch_warnings(action="ignore"):  # of consolidated metadata, and of ratios with nothing to count
        merged.to_zarr(f"{folder}/{HISTOGRAMS}", mode="w")
        listed = {"scores": by_model, "calibration": calibration} | (
            {"claims": claims(merged)} if merged.n_in.size else {}
        )
    for stem, table in listed.items():
        table.write(f"{folder}/{stem}.ecsv", overwrite=True)
    return Evaluation(name, folder, scores, calibration, merged)


def _least_widths(sampling: Sampling, config: Config) -> tuple[float, ...]:
    """The paper's narrowest smoothing: 6 K, the beam, and the resolution in velocity."""
    return (
        6.0,
        6.0,
        max(0.5, sampling.beam_arcmin),
        max(0.5, max(1, config.spectral.noise_fwhm_channels) * sampling.channel_kms),
    )


def _products(folder: str) -> list[str]:
    return [
        name for name in files.names_in(folder) if name in PRODUCTS or (name.startswith("set-") and name[4:].isdigit())
    ]
