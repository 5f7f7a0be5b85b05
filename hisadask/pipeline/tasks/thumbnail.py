"""A small picture of a finished mosaic, for the live page."""

import base64
import io
from typing import Any

import numpy as np
from PIL import Image

from hisadask.errors import HisaError
from hisadask.results.patches.sealed import SealedCube

SIDE = 96
NONE, DEEP = np.array([214, 240, 222]), np.array([8, 29, 88])


def thumbnail(cube: SealedCube) -> dict[str, Any] | None:
    """The integrated absorption as the address of a PNG, and the (l, b) of its origin and of the two corners by it."""
    (ny, nx), sky = cube.grid.sky.shape, cube.grid.sky
    corners = np.column_stack(sky.galactic(np.array([0, 0, ny]) - 0.5, np.array([0, nx, 0]) - 0.5))
    try:
        depth = -np.nan_to_num(cube.read("integrated_absorption", (slice(0, ny), slice(0, nx))))
    except HisaError:
        return None
    small = np.asarray(Image.fromarray(depth).resize((min(SIDE, nx), min(SIDE, ny)), Image.Resampling.BOX))
    share = np.sqrt(np.clip(small / max(1e-6, np.percentile(small, 99.5)), 0, 1))[..., None]
    picture = Image.fromarray((NONE + share * (DEEP - NONE)).astype(np.uint8)).quantize(16)
    picture.save(buffer := io.BytesIO(), "png")
    address = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return {"address": address, "corners": corners.round(4).tolist()} if np.isfinite(corners).all() else None
