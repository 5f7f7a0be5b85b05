import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

import hisadask
from hisadask import HisaError
from tests import cold_gas
from tests.cold_gas import Layer, cube_of, disk
from tests.helpers import DATA, clean_header, command, needs_real_data, run_here, write_fits

CO_HZ = 115.2712018e9


def write_co(path, clouds, **cards):
    """Model CO at some (l, b, v), on a rotated equatorial grid with a frequency axis."""
    centre, shape = SkyCoord(120.75, 0, unit="deg", frame="galactic").icrs, (120, 70, 70)
    turn, step_hz = np.radians(33), 0.5 / 299792.458 * CO_HZ
    header = clean_header(shape, CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=centre.ra.deg, CRVAL2=centre.dec.deg)
    header.update(
        CDELT1=-0.012, CDELT2=0.012, PC1_1=np.cos(turn), PC1_2=np.sin(turn), PC2_1=-np.sin(turn), PC2_2=np.cos(turn)
    )
    header.update(
        CTYPE3="FREQ", CUNIT3="Hz", CRVAL3=CO_HZ + 80 * step_hz, CDELT3=step_hz, RESTFRQ=CO_HZ, RADESYS="ICRS"
    )
    sky = WCS(header).celestial.pixel_to_world(*np.indices(shape[1:])[::-1]).galactic
    velocity = -40 - 0.5 * (np.arange(120) - 60)
    cube = np.random.default_rng(1).normal(0, 0.3, shape)
    for glon, glat, speed in clouds:
        near = np.hypot(sky.l.deg - glon, sky.b.deg - glat) < 0.07
        cube += 4 * np.exp(-0.5 * ((velocity - speed) / 0.8) ** 2)[:, None, None] * near
    header.update(cards)
    return write_fits(path, cube.astype(np.float32), header)


def test_model_co_on_a_rotated_equatorial_grid(result, tmp_path):
    rows = result.hisa.catalog(300)
    places = [
        (row["glon"], row["glat"], row["velocity"] + offset) for row, offset in zip(rows, (0.7, 12), strict=False)
    ]
    co = write_co(tmp_path / "co.fits", places)
    assert command("match", result.encoding["source"], co, "-o", tmp_path, "--min-voxels", 300).returncode == 0
    table = Table.read(tmp_path / "small_matches.ecsv")
    assert table["covered"].all() and table["matched"].tolist() == [True, False, False]
    assert (table["peak"][0], table["integral"][0]) == pytest.approx((4, 8), rel=0.15)
    assert table["velocity_offset"][0] == pytest.approx(0.7, abs=0.2) and table.meta["chance_share"] < 0.15

    figure = result.hisa.plot.feature(rows["label"][0], co=co)
    assert "co (K)" in {axes.get_ylabel() for axes in figure.axes}
    assert any("K km/s" in axes.get_title("right") for axes in figure.axes)
    explorer = result.hisa.explore(co=co)
    explorer.jump(rows["label"][0])
    assert explorer.contours.data["xs"] and explorer.outlines.data["xs"] and rows["name"][0] in str(explorer.names.data)


def test_what_cannot_be_matched_is_said(result, tmp_path):
    elsewhere = hisadask.match(result, write_co(tmp_path / "far.fits", [], CRVAL2=10.0))
    assert not elsewhere["covered"].any() and np.isnan(elsewhere["peak"]).all()
    for cards, cause in (({"SPECSYS": "BARYCENT"}, "BARYCENT frame"), ({"RESTFRQ": 0.0}, "no RESTFRQ")):
        with pytest.raises(HisaError, match=cause):
            hisadask.match(result, write_co(tmp_path / "bad.fits", [], **cards))
    with pytest.raises(HisaError, match="name the cube"):
        hisadask.match(result)


def test_a_cgps_co_file_is_found_beside_the_cube(result, model_file, tmp_path):
    row = result.hisa.catalog(300)[0]
    write_co(tmp_path / "CGPS_MA1_CO_line_image.fits", [(row["glon"], row["glat"], row["velocity"])])
    path = write_fits(tmp_path / "CGPS_MA1_HI_line_image.fits", *fits.getdata(model_file, header=True))
    assert hisadask.match(run_here(path, tmp_path), select={"min_voxels": 300})["matched"].sum() == 1


@needs_real_data
@pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
def test_the_real_l1448_cube(result, tmp_path):
    co = hisadask.open_cube(DATA / "l1448_13co.fits", config={"input.brightness_unit": "K"})
    k, y, x = np.unravel_index(np.nanargmax(co.values), co.shape)
    place = {"CRVAL1": float(co.glon[y, x]), "CRVAL2": float(co.glat[y, x]), "CRVAL3": float(co.velocity[k])}
    moved = write_fits(
        tmp_path / "hi.fits", result.t_obs.values, CTYPE1="GLON-TAN", CTYPE2="GLAT-TAN", CRPIX3=31.0, **place
    )
    table = hisadask.match(run_here(moved, tmp_path), DATA / "l1448_13co.fits", select={"min_voxels": 300})
    assert table["matched"].sum() == 1 and 1.5 < np.nanmax(table["peak"]) < 4


def test_features_are_kept_new_lost_split_or_merged(result, tmp_path):
    def with_labels(*boxes):
        label = np.zeros(result.label.shape, np.int32)
        for number, (first, stop) in enumerate(boxes, 1):
            label[30, 10:20, first:stop] = number
        cubes = {"label": label, "delta_t": np.float32(-10) * (label > 0), "delta_v": np.float32(2) * (label > 0)}
        made = result.assign({name: result[name].copy(data=cube) for name, cube in cubes.items()})
        made.encoding = {}
        return made

    before = with_labels((0, 8), (10, 18), (20, 40), (42, 50), (52, 60))
    after = with_labels((1, 8), (20, 28), (30, 40), (42, 60), (70, 80))
    table = hisadask.compare(before, after, tmp_path)
    assert sorted(table.iterrows("label_before", "label_after", "status")) == [
        (0, 5, "new"), (1, 1, "kept"), (2, 0, "lost"),
        (3, 2, "split"), (3, 3, "split"), (4, 4, "merged"), (5, 4, "merged"),
    ]  # fmt: skip
    assert "<td>split</td><td>1</td><td>200</td><td>2</td>" in (tmp_path / "small_comparison.html").read_text()


def test_a_changed_threshold_is_named_and_another_grid_refused(result, model_file, tmp_path):
    other = run_here(model_file, tmp_path, {"extraction.t_crit_k": 100})
    done = command("compare", result.encoding["source"], other.encoding["source"], "-o", tmp_path)
    assert "extraction.t_crit_k: 70.0 to 100.0" in done.stdout and (tmp_path / "small_comparison.ecsv").exists()
    with pytest.raises(HisaError, match="not on one grid"):
        hisadask.compare(result, result.isel(x=slice(None, None, 2)))


def test_masked_co_follows_each_sight_line_and_gives_molecules(tmp_path):
    drift_kms = 0.1 * (cold_gas.X - 30)
    clouds = Layer(disk(5, 50, 30), drift_kms), Layer(disk(3, 70, 80))
    result = cold_gas.search(tmp_path, cube_of(*clouds))
    velocity = (np.arange(48)[:, None, None] - 24) * 0.82446
    co = 4 * np.exp(-0.5 * ((velocity - drift_kms - 4) / 0.8) ** 2) * disk(7, 50, 30)
    co = np.where(co > 0.02, co + np.random.default_rng(0).normal(0, 0.2, co.shape), 0).astype(np.float32)
    table = hisadask.match(
        result, write_fits(tmp_path / "co.fits", co, CDELT3=0.82446, RESTFRQ=CO_HZ), select={"min_voxels": 500}
    )
    table.sort("integral", reverse=True)
    assert table["covered"].all() and table["matched"].tolist() == [True, False] and table.meta["matched_share"] == 0.5
    assert table["velocity_offset"][0] == pytest.approx(4, abs=0.3) and table["integral"][0] == pytest.approx(
        8, rel=0.1
    )
    assert table["h2_column_density"][0] == pytest.approx(1.6e21, rel=0.1)
    assert table["hi_h2_ratio"][0] == pytest.approx(1.823e18 * 40 * 2.66 / 1.6e21, rel=0.3)
    narrow = hisadask.match(result, tmp_path / "co.fits", select={"min_voxels": 500}, window_kms=1, max_offset_kms=0)
    narrow.sort("integral", reverse=True)
    row = result.hisa.row(int(narrow["label"][0]))
    window_kms = velocity[abs(velocity) <= row["delta_v"] + 0.2]  # it is never narrower than the feature's own line
    co_kms = 4 - (row["velocity"] + 40)
    in_window = 0.82446 * np.sum(4 * np.exp(-0.5 * ((window_kms - co_kms) / 0.8) ** 2))
    assert narrow["integral"][0] == pytest.approx(in_window, abs=0.3)
    assert narrow["integral"][0] < 0.5 * table["integral"][0]
    assert narrow["integral"][1] == 0


def test_swapped_arguments_are_named(result, model_file):
    with pytest.raises(HisaError, match="the result comes first"):
        hisadask.match(model_file, result.encoding["source"])


def test_the_integral_of_broad_co_takes_in_its_wings(tmp_path):
    result = cold_gas.search(tmp_path, cube_of(Layer(disk(4))))
    velocity = (np.arange(48)[:, None, None] - 24) * 0.82446
    co = 5 * 0.5 ** ((velocity / 4) ** 2) * disk(7) + np.random.default_rng(0).normal(0, 0.3, cold_gas.SHAPE)
    path = write_fits(tmp_path / "co.fits", np.float32(co), CDELT3=0.82446, RESTFRQ=CO_HZ)
    assert hisadask.match(result, path, select={"min_voxels": 500})["integral"][0] == pytest.approx(42.6, rel=0.05)
