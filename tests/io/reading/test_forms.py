"""Every ordinary form of a cube reads as the clean one does."""

import gzip
import itertools
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

import hisadask
from hisadask import Config, Sampling
from hisadask.io.reading.cube import read_cube
from tests.helpers import DATA, assert_same_result, clean_header, needs_real_data, real_header, run_here, write_fits

pytestmark = pytest.mark.filterwarnings("ignore::hisadask.HisaWarning")
SHAPE, C, HI = (12, 14, 16), 299792.458, 1420405751.77
CUBE = np.random.default_rng(0).uniform(20, 120, SHAPE).round(2).astype(np.float32)
VELOCITY, GLON, GLAT = (
    -40 - (np.arange(12) - 6) * 0.82446,
    120.75 - (np.arange(16) - 8) * 0.005,
    (np.arange(14) - 7) * 0.005,
)
FREQUENCY = {"CTYPE3": "FREQ", "CRVAL3": HI * (1 + 40 / C), "CDELT3": HI * 0.82446 / C, "CUNIT3": "Hz"}
METRES = {"CRVAL3": -40000.0, "CDELT3": -824.46}


def assert_clean(source, expected=CUBE, atol=1e-4, **options):
    config = Config().updated({f"input.{key}": value for key, value in options.items()})
    cube = hisadask.open_cube(source, config=config)
    assert cube.dims == ("velocity", "y", "x") and cube.chunks
    np.testing.assert_allclose(cube.values, expected, atol=atol)
    for name, values in (("velocity", VELOCITY), ("glon", GLON), ("glat", GLAT)):
        np.testing.assert_allclose(cube[name], values, atol=1e-6)
    assert read_cube(source, config.input).grid.sampling() == Sampling()
    return cube


SPECTRAL_FORMS = [
    *({"CTYPE3": name} for name in ("VELO-LSR", "VELO-LSRK", "VELOCITY", "VELO", "VOPT", "vrad", "VLSR", "V_LSR")),
    *(METRES | {"CUNIT3": unit} for unit in ("m/s", "M/S", "m s-1", "meters/sec", "", None)),
    *({"CUNIT3": unit} for unit in ("KM/S", "km s^-1", "km.s**-1", " Km/sec ", None)),
    FREQUENCY,
    FREQUENCY | {"CUNIT3": None, "RESTFRQ": None},
    FREQUENCY | {"CTYPE3": "FREQ-LSR", "CUNIT3": "HZ", "RESTFRQ": None, "RESTFREQ": HI},
    FREQUENCY
    | {
        "CRVAL3": FREQUENCY["CRVAL3"] / 1e6,
        "CDELT3": FREQUENCY["CDELT3"] / 1e6,
        "CUNIT3": "MHZ",
        "RESTFRQ": None,
        "FREQ0": HI / 1e6,
    },
    FREQUENCY | {"RESTFRQ": None, "RESTWAV": C * 1e3 / HI, "OBSFREQ": 1.42e9},
    {"CRVAL3": "-4.0D1"},
]
SKY_FORMS = [
    {"CUNIT1": None, "CUNIT2": None},
    {"CUNIT1": "DEG", "CUNIT2": "degrees"},
    {"CTYPE1": "GLON", "CTYPE2": "GLAT", "CRVAL2": 3.0, "CRPIX2": 608.0},
    {"CDELT2": 18.0, "CUNIT2": "arcsec"},
    {"CDELT1": None, "CDELT2": None, "CD1_1": -0.005, "CD2_2": 0.005},
    {"CDELT1": 1.0, "CDELT2": 1.0, "PC1_1": -0.005, "PC2_2": 0.005},
    {"CDELT1": 0.005, "PC001001": -1.0, "PC002002": 1.0, "PC001002": 0.0},
    {"CDELT1": 0.005, "CDELT2": -0.005, "CROTA2": 180.0},
    {"CRVAL1": -239.25},
    {"CRVAL1": 300.75, "CRPIX1": -35991.0},
    {"CRVAL2": 3.0, "CRPIX2": 608.0, "ORIGIN": "CGPS Consortium"},
]
UNIT_FORMS = [{"BUNIT": unit} for unit in ("K (Tb)", "K (Tmb)", "  k  ", "Kelvin", "KELVIN", "K_Tb", "deg K")]


@pytest.mark.parametrize(
    "cards", SPECTRAL_FORMS + SKY_FORMS + UNIT_FORMS, ids=lambda cards: ",".join(f"{k}={v}" for k, v in cards.items())
)
def test_header_forms(tmp_path, cards):
    assert_clean(write_fits(tmp_path / "a.fits", CUBE, **cards))


def rearranged(data, header, order):
    """``order`` lists the old FITS axis of each new one."""
    new = header.copy()
    for card in ("CTYPE", "CRVAL", "CRPIX", "CDELT", "CUNIT"):
        for axis, old in enumerate(order, 1):
            new.remove(f"{card}{axis}", ignore_missing=True)
            if f"{card}{old}" in header:
                new[f"{card}{axis}"] = header[f"{card}{old}"]
    return data.transpose([data.ndim - old for old in order[::-1]]), new


@given(
    st.sampled_from(SPECTRAL_FORMS),
    st.sampled_from(SKY_FORMS[:4]),
    st.sampled_from(UNIT_FORMS),
    st.permutations([1, 2, 3, 4]),
    st.sampled_from(["STOKES", "", None]),
    st.booleans(),
)
def test_any_mixture_of_forms(spectral, sky, unit, order, fourth, packed):
    with tempfile.TemporaryDirectory() as folder:
        path = write_fits(
            Path(folder, "a.fits" + ".gz" * packed),
            *rearranged(CUBE[None], clean_header(SHAPE, **spectral, **sky, **unit, CTYPE4=fourth), order),
        )
        assert_clean(path)


@pytest.mark.parametrize("order", list(itertools.permutations([1, 2, 3])))
def test_axes_in_any_order(tmp_path, order):
    assert_clean(write_fits(tmp_path / "a.fits", *rearranged(CUBE, clean_header(SHAPE), order)))


def test_stokes_i_is_taken(tmp_path):
    assert_clean(
        write_fits(
            tmp_path / "a.fits", np.stack([0 * CUBE, 2 * CUBE, CUBE]), CTYPE4="STOKES", CRVAL4=3, CDELT4=-1, CRPIX4=1
        )
    )


@pytest.mark.parametrize(
    "kind", ["float64", "mK", "int16", "int32", "extension", "tiled", "tiled int16", "gzip without its name"]
)
def test_storage_forms(tmp_path, kind):
    path, expected, header = tmp_path / "mon cube é [1].fits", CUBE.copy(), clean_header(SHAPE)
    expected[3, 4, 5] = np.nan
    hdus = [fits.PrimaryHDU(expected, header)]
    if kind in ("float64", "mK"):
        hdus = [
            fits.PrimaryHDU(
                expected.astype(float) * (1000 if kind == "mK" else 1),
                clean_header(SHAPE, BUNIT="mK" if kind == "mK" else "K"),
            )
        ]
    elif "int" in kind:
        raw = np.nan_to_num((expected - 50) * 100, nan=-32767).round().astype(kind.split()[-1])
        hdus = (
            [fits.PrimaryHDU(), fits.CompImageHDU(raw, header)] if "tiled" in kind else [fits.PrimaryHDU(raw, header)]
        )
        hdus[-1].header.update(BSCALE=0.01, BZERO=50.0, BLANK=-32767)
    elif kind == "extension":
        hdus = [
            fits.PrimaryHDU(CUBE[0], fits.Header({"BUNIT": "K"})),
            fits.BinTableHDU(),
            fits.ImageHDU(expected, clean_header(SHAPE, BUNIT=None)),
        ]
    elif kind == "tiled":
        hdus = [fits.PrimaryHDU(), fits.CompImageHDU(expected, header, compression_type="GZIP_2", quantize_level=0)]
    fits.HDUList(hdus).writeto(path)
    if "gzip" in kind:
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert_clean(path, expected)
    np.testing.assert_allclose(run_here(path, tmp_path / "dossier é", slab=5).t_obs, expected, atol=1e-4)


@pytest.mark.parametrize("table", [False, True])
def test_jansky_per_beam(tmp_path, table):
    major = np.full(12, 60.0) + (np.arange(12) - 5.5) * table
    kelvin = 1.222e6 / (HI * (1 - VELOCITY / C) / 1e9) ** 2 / (major * 60)
    header = clean_header(SHAPE, BUNIT="JY/BEAM", **({"BMAJ": None, "BMIN": None} if table else {}))
    columns = [
        fits.Column(name, "E", "arcsec", array=values)
        for name, values in (("BMAJ", major), ("BMIN", np.full(12, 60)), ("BPA", np.zeros(12)))
    ]
    fits.HDUList(
        [
            fits.PrimaryHDU(CUBE / kelvin[:, None, None], header),
            *[fits.BinTableHDU.from_columns(columns, name="BEAMS")] * table,
        ]
    ).writeto(tmp_path / "a.fits")
    assert_clean(tmp_path / "a.fits", atol=0.02)


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_zeros_are_blank_in_patches_and_on_bright_sky_but_data_in_noise(tmp_path, dtype):
    (k, y, x), noise = np.indices(SHAPE), np.random.default_rng(1).choice([-2, -1, 1, 2], SHAPE)
    data, blank = (noise + 100 * (k > 3)).astype(dtype), (k > 3) & (x < (y + k) % 4) | (k == 1) | (k == 2) & (y < 2)
    blank[8, 9, 9] = True
    data[blank], data[0, 9, 9], data[0, 0, 5] = 0, 0, 0
    path = write_fits(tmp_path / "a.fits", data)
    assert_clean(path, np.where(blank, np.nan, data))
    assert_clean(path, data, zeros="data")


def test_infinities_are_blank(tmp_path):
    data = CUBE.copy()
    data[2, 9, 9], data[3, 9, 9] = np.inf, -np.inf
    assert_clean(write_fits(tmp_path / "a.fits", data), np.where(np.isinf(data), np.nan, data))


def test_objects_and_stores(tmp_path):
    from spectral_cube import SpectralCube

    path = write_fits(tmp_path / "a.fits", CUBE)
    coordinates = {"l": GLON, "v": ("v", VELOCITY * 1e3, {"units": "m/s"}), "b": GLAT}
    foreign = xr.DataArray(CUBE.transpose(2, 0, 1), coordinates, ("l", "v", "b"), attrs={"units": "K", "bmaj": 1 / 60})
    foreign.to_dataset(name="tb").to_zarr(tmp_path / "a.zarr", consolidated=False)
    for source in (
        SpectralCube.read(path),
        SpectralCube.read(path, use_dask=True).with_spectral_unit(u.m / u.s),
        hisadask.open_cube(path),
        foreign,
        tmp_path / "a.zarr",
    ):
        assert_clean(source)
    part = hisadask.open_cube(path).isel(x=slice(12, 2, -2), y=slice(3, 9), velocity=slice(2, 11))
    xr.testing.assert_allclose(hisadask.open_cube(part).drop_vars(["x", "y"]), part.drop_vars(["x", "y"]))


def test_an_object_and_an_odd_file_give_the_clean_result(result, model_file, tmp_path):
    assert_same_result(run_here(hisadask.open_cube(model_file), tmp_path), result)
    odd = rearranged(result.t_obs.values[None], clean_header((56, 80, 96), **FREQUENCY, BUNIT="K (Tb)"), [3, 4, 2, 1])
    assert_same_result(run_here(write_fits(tmp_path / "odd.fits.gz", *odd), tmp_path), result)


@pytest.mark.parametrize(
    "cards",
    [
        {
            "CTYPE1": "RA---SIN",
            "CTYPE2": "DEC--SIN",
            "CRVAL2": 60.0,
            "EQUINOX": 2000.0,
            "CROTA2": 25.0,
            "CDELT2": 0.004,
        },
        {"CTYPE1": "RA---NCP", "CTYPE2": "DEC--NCP", "CRVAL2": 60.0, "EPOCH": 1950.0},
        {"CRVAL2": 3.0, "CRPIX1": 500.0},
        {"CRVAL1": 0.0},
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_other_surveys_follow_the_standard(tmp_path, cards):
    cube = hisadask.open_cube(write_fits(tmp_path / "a.fits", CUBE, **cards))
    sky = WCS(clean_header(SHAPE, **cards)).celestial.pixel_to_world(*np.indices(SHAPE[1:])[::-1]).galactic
    np.testing.assert_allclose(cube.glon.broadcast_like(cube[0]), sky.l.deg, atol=1e-8)
    np.testing.assert_allclose(cube.glat.broadcast_like(cube[0]), sky.b.deg, atol=1e-8)


def test_felo_is_even_in_frequency_and_its_frame_is_kept(tmp_path):
    path = write_fits(tmp_path / "a.fits", CUBE, CTYPE3="FELO-HEL", SPECSYS=None, CRPIX3=-500.0)
    velocity = hisadask.open_cube(path).velocity
    expected = (
        WCS(clean_header(SHAPE, CTYPE3="VOPT-F2W", CRPIX3=-500.0)).spectral.pixel_to_world_values(np.arange(12)) / 1e3
    )
    np.testing.assert_allclose(velocity, expected, atol=1e-6)
    assert (velocity.frame, velocity.convention) == ("BARYCENT", "optical")


def test_ranges_regions_and_ignored_channels(tmp_path):
    config = {
        "input": {"velocity_range_kms": [-36, -44], "region_deg": [359.989, 0.021, -0.011, 1], "ignore_channels": "5"}
    }
    cube, expected = hisadask.open_cube(write_fits(tmp_path / "a.fits", CUBE, CRVAL1=0.0), config=config), CUBE.copy()
    expected[4] = np.nan
    np.testing.assert_array_equal(cube, expected[2:11, 5:, 4:11])
    np.testing.assert_allclose([cube.velocity[0], cube.glon[0], cube.glat[0]], [VELOCITY[2], 0.02, -0.01])


def under_real_header(path, name):
    header = real_header(name)
    size = np.prod([header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]) * abs(header["BITPIX"]) // 8
    with open(path, "wb") as file:
        file.truncate(file.write(header.tostring().encode()) + size)
    return path


@needs_real_data
@pytest.mark.parametrize(
    ("name", "channel", "box", "left_out"),
    [
        ("CGPS_MM2_HI_line_image.fits.header", 0.82446, 7, 27),
        ("CGPS_MA1_HI_line_image.fits.header", 0.82446, 7, 19),
        ("THOR_HI_test_cube.header", 1.5, 13, 0),
        ("CRAFTS_Taurus.header", 0.20128, 1, 0),
    ],
)
def test_real_headers(tmp_path, name, channel, box, left_out):
    cube = read_cube(under_real_header(tmp_path / "a.fits", name), Config().input)
    sampling = cube.grid.sampling()
    assert (sampling.channel_kms, sampling.box(2.1), np.isnan(cube.planes.kelvin).sum()) == (
        channel,
        (box, box),
        left_out,
    )


@needs_real_data
def test_the_cgps_grid_is_linear_unless_the_standard_is_asked_for(tmp_path):
    path = under_real_header(tmp_path / "a.fits", "CGPS_MC2_HI_line_image.fits.header")
    linear, standard = (
        read_cube(path, Config().updated({"input.car_reading": each}).input) for each in ("auto", "standard")
    )
    np.testing.assert_allclose(
        WCS(linear.grid.header()).celestial.pixel_to_world_values(0, 1023), [123.31, 5.555], atol=1e-5
    )
    assert 1 < np.hypot(*np.subtract(standard.grid.sky.pixel(123.31, 5.555), [1023, 0])) < 2.5
    assert "linear" in " ".join(map(str, linear.notes.assumptions))
    assert linear.grid.sampling().box(4.5) == (15, 15)
    assert linear.grid.beam.major * 3600 == pytest.approx(58 / np.sin(np.radians(65.8)), rel=0.01)


@needs_real_data
def test_gass_is_measured_as_its_source_says():
    facts = hisadask.inspect_cube(DATA / "gass_295_-41.fits.gz")
    assert facts.noise["quiet_k"] == pytest.approx(0.05, rel=0.3) and facts.bright_share == 0
    assert "33.3 K" in str(facts) and "-494.70" in str(facts) and "beam is wider" in str(facts)
