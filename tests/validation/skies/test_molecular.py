"""Model CO."""

import numpy as np
from astropy.io import fits
from astropy.table import Table

from tests.helpers import invoke


def test_model_co_shines_on_the_deep_absorption_and_lists_its_clouds_at_the_centre_given(tmp_path):
    invoke("model", "-o", tmp_path / "m.fits", "--size", 64, 64, 32, "--pucks", 6, "--centre", 30, 0, 50, "--co")
    co, truth = (fits.getdata(tmp_path / f"m_{name}.fits")[0] for name in ("co", "truth"))
    assert co[truth < -25].mean() > 1 > 0.2 > abs(np.median(co[truth == 0]))
    clouds = Table.read(tmp_path / "m_co_clouds.csv")
    assert len(clouds) and abs(clouds["glon"] - 30).max() < 0.2 and abs(clouds["velocity"] - 50).max() < 14
