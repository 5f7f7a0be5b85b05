"""The commits that are released. Each has an archive of what it wrote, and a list of its interface.

All read the inputs in the first archive. ``record.py`` adds a release.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import invoke

RELEASES = FIRST, SECOND, THIRD = "8682725", "b18b0c0", "3037de7"
INTERFACES = {name: json.loads(Path(__file__).with_name(f"{name}.json").read_text()) for name in RELEASES}


def since(release):
    """This release, and all later ones."""
    return RELEASES[RELEASES.index(release) :]


def on_outputs_since(release):
    """Run a test in the folder of each of those."""
    return pytest.mark.parametrize("released", since(release), indirect=True)


def cli(*arguments):
    return invoke(*" ".join(arguments).split())


def assert_same_cells(table, released, rtol=1e-6):
    """A table begins with the columns of a released one, in their order and units, and has their values."""
    assert table.colnames[: len(released.colnames)] == released.colnames
    for name in released.colnames:
        now, then = table[name], released[name]
        assert (now.unit or "") == (then.unit or ""), name
        if then.dtype.kind in "US":  # a file gives an empty cell back as masked
            assert np.ma.filled(now, "").astype(str).tolist() == np.ma.filled(then, "").astype(str).tolist(), name
        else:
            np.testing.assert_allclose(
                np.ma.filled(1.0 * now, np.nan), np.ma.filled(1.0 * then, np.nan), rtol, err_msg=name
            )
