"""The numerical claims of the paper's section 3.4, each beside what a set of histograms gives."""

import numpy as np
import xarray as xr
from astropy.table import Table

WELL_SAMPLED = 100
"""Extreme fractions are taken over bins that hold at least this many voxels before smoothing."""


def claims(h: xr.Dataset) -> Table:
    """A row for each claim: what it is about, the paper's value, and ours."""
    dt, tu, da, dv = h.delta_t, h.t_u, h.delta_theta, h.delta_v

    def share(part: str, whole: str, where: xr.DataArray) -> float:
        chosen = h[[part, whole]].sum([name for name in h.dims if name not in where.dims]).where(where, 0).sum()
        return float(chosen[part] / chosen[whole]) if chosen[whole] else np.nan

    def f_det(where: xr.DataArray) -> float:
        return share("n_in_det", "n_in", where)

    def f_true(where: xr.DataArray) -> float:
        return share("n_out_true", "n_out", where)

    def drift(name: str, where: xr.DataArray) -> float:
        return share(f"sum_drift_{name}", "n_in_det", where)

    def extreme(name: str, counts: str, quantile: float, where: xr.DataArray | bool = True) -> float:
        least = 1 if name.startswith("drift") else WELL_SAMPLED  # the largest drifts are of the rarest detections
        values = h[name].values[((h[counts] >= least) & where).transpose(*h[name].dims).values]
        return float(np.nanquantile(values, quantile)) if np.isfinite(values).any() else np.nan

    def peak(counts: str, name: str) -> float:
        return float(h[counts].sum([each for each in h.dims if each != name]).idxmax())

    corner, clear = (dt < -20) & (tu > 80) & (da > 5) & (dv < 3.5), (dt < -6) & (tu > 80) & (da > 2)
    rows = [
        ("f_det where delta_t < -20 K, T_U > 80 K, delta_theta > 5' and delta_v < 3.5 km/s", ">= 0.8", f_det(corner)),
        ("Lowest smoothed f_det there", ">= 0.8", extreme("f_det", "n_in", 0, corner)),
        ("Highest smoothed f_det", "about 0.99", extreme("f_det", "n_in", 1)),
        ("f_det for delta_t > -2.5 K", "towards 0", f_det(dt > -2.5)),
        ("f_det for T_U < 60 K", "towards 0", f_det(tu < 60)),
        ("f_det for delta_theta < 1'", "towards 0", f_det(da < 1)),
        ("f_det for delta_v > 8 km/s", "towards 0", f_det(dv > 8)),
        (
            "f_det for delta_v < 1.5 km/s and delta_t < -10 K (T_U > 80 K, > 5')",
            "high",
            f_det((dv < 1.5) & (dt < -10) & (tu > 80) & (da > 5)),
        ),
        ("f_true for delta_t < -20 K", "towards 1", f_true(dt < -20)),
        ("f_true for delta_theta > 3'", "towards 1", f_true(da > 3)),
        ("f_true for delta_v > 3 km/s", "towards 1", f_true(dv > 3)),
        ("Lowest smoothed f_true", "about 0.2", extreme("f_true", "n_out", 0)),
        ("delta_t drift for delta_t < -6 K, T_U > 80 K and delta_theta > 2' (K)", "+ a few", drift("delta_t", clear)),
        ("delta_t drift for delta_t > -5 K (K)", "negative", drift("delta_t", dt > -5)),
        ("delta_t drift for 65 < T_U < 80 K (K)", "negative", drift("delta_t", (tu > 65) & (tu < 80))),
        ("delta_t drift for T_U < 65 K (K)", "below -10", drift("delta_t", tu < 65)),
        ("delta_t drift for delta_theta < 2' (K)", "negative", drift("delta_t", da < 2)),
        ("Highest smoothed delta_t drift (K)", "about +10", extreme("drift_delta_t", "n_in_det", 1)),
        ("delta_theta drift for delta_theta > 1' (arcmin)", "negative", drift("delta_theta", da > 1)),
        ("Lowest smoothed delta_theta drift (arcmin)", "about -50", extreme("drift_delta_theta", "n_in_det", 0)),
        ("delta_v drift for delta_v > 1 km/s (km/s)", "negative", drift("delta_v", dv > 1)),
        ("Lowest smoothed delta_v drift (km/s)", "about -13", extreme("drift_delta_v", "n_in_det", 0)),
        ("Peak of the input T_U (K)", "70", peak("n_in", "t_u")),
        ("Peak of the found delta_t (K)", "about -10", peak("n_out", "delta_t")),
        ("Share of found voxels with delta_t < -40 K", "0.02", float(h.n_out.where(dt < -40, 0).sum() / h.n_out.sum())),
    ]
    return Table(rows=rows, names=("claim", "paper", "ours"))
