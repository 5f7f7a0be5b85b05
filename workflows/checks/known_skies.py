"""A model in a folder of its own, with its emission and its gas's absorption kept, so that scoring is cheap."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from hisadask import Config, Model, open_result, write_model
from hisadask.cluster.scheduling.board import Board
from hisadask.cluster.scheduling.runner import Runner
from hisadask.pipeline.mosaic import run_mosaic
from hisadask.pipeline.planning.plan import Options, Request, make_plan
from hisadask.validation.evaluation import truth
from hisadask.validation.skies.model_files import continuum_path, read_truth
from hisadask.validation.skies.sky import Sky

UNRATED = Config().updated({"rating.source": "none"})


class KnownSky(Sky):
    """It is made if its folder lacks it."""

    def __init__(self, folder: Path, model: Model) -> None:
        self.model, self.folder, self.path = model, folder, folder / "model.fits"
        if not (kept := folder / "gas.npy").exists():
            write_model(self.path, model, overwrite=True)
            sky = Sky(replace(model, pucks=0, filaments=0))
            maps = [(sky.background(k), sky.gas_delta_t(k)) for k in range(model.shape[0])]
            np.save(folder / "partial.npy", np.array(maps, np.float32))
            (folder / "partial.npy").replace(kept)
        self._maps = np.load(kept, mmap_mode="r")

    def background(self, k: int) -> np.ndarray:
        return self._maps[k, 0]

    def gas_delta_t(self, k: int) -> np.ndarray:
        return self._maps[k, 1]

    def result(self, name: str, config: Config) -> xr.Dataset:
        """Its search, in a folder of that name. One that differs only in its ratings is not made again."""
        request = Request(self.path, continuum=continuum_path(self.path) if self.model.continuum else None)
        plan = make_plan(request, str(self.folder / name), Options(config))
        board = Board(plan.output.folder, "model")
        board.add(plan.output.stem)
        run_mosaic(plan, plan.state(), Runner(), board)
        return open_result(plan.output.store)

    def matched(self, result: xr.Dataset) -> truth.Matched:
        """A result beside the truth."""
        return truth.match(result, read_truth(self.path)[1], sky=self)
