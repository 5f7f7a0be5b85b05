import copy
import pickle
import tomllib
from operator import attrgetter

import pytest

from hisadask import Config, HisaError, load_config
from hisadask.config import BY_BAND_KEYS, SpectralConfig, parameters
from tests.helpers import ROOT
from workflows.docs.parameter_docs import page

PAPER = {
    "passes": 3,
    "spectral": dict(
        box_arcmin=2.1,
        stop_fraction=0.03,
        clip=0.8,
        gain=0.25,
        clean_fwhm_kms=8,
        max_iterations=1000,
        threshold=-2,
        t_crit_k=30,
        narrow_fwhm_kms=2,
        broad_fwhm_kms=4,
        significance=2,
        dip_threshold=0.6,
        wing_fraction=0.05,
        smooth_fwhm_arcmin=1.5,
        cull_k=2,
        continuum_sigmas=6,
    ),
    "spatial": dict(
        box_arcmin=4.5,
        noise_cell_arcmin=20,
        peak_rank=10,
        stop_fraction=0.03,
        clip=0.5,
        gain=0.25,
        clean_fwhm_arcmin=20,
        max_iterations=1000,
        threshold=-2,
        min_amplitude_k=4,
        t_crit_k=30,
        smooth_fwhm_arcmin=1.5,
        cull_k=2,
    ),
    "extraction": dict(
        min_fwhm_arcmin=1.2, max_fwhm_arcmin=20, min_fwhm_kms=3.3, max_fwhm_kms=8, t_crit_k=70, min_weight=0.382
    ),
}


def test_defaults_are_the_papers():
    assert Config().updated(PAPER) == Config()


def test_the_band_scales_are_numbers_and_choose_their_rule_only_when_given():
    usual, given = Config(), Config().updated({"spectral.empty_band_scale": 1.4})
    for spectral in (usual.spectral, given.spectral):
        assert (spectral.noise_fwhm_channels, spectral.empty_band_scale, spectral.filled_band_scale) == (1.6, 1.4, 0.85)
    assert usual != given and given.spectral.rule == "by band" != usual.spectral.rule
    for config in (usual, given):
        printed, stored = tomllib.loads(config.to_toml()), config.model_dump_json()
        for again in (Config().updated(printed), Config.stored(stored), pickle.loads(pickle.dumps(config))):
            assert again == config
            assert again.spectral.rule == config.spectral.rule


def test_printed_toml_reads_back():
    config = Config().updated({"input.region_deg": [1, 2, -3, 4], "input.ignore_channels": "1-3", "spatial.gain": 0.1})
    assert Config().updated(tomllib.loads(config.to_toml())) == config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_toml_saved_on_windows(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes("# é\r\npasses = 2\r\n[spectral]\r\ngain = 0.1\r\n".encode(encoding))
    config = load_config(tmp_path / "a.toml", ["spatial.gain=0.3", "input.spectral_unit=km/s"])
    assert (config.passes, config.spectral.gain, config.spatial.gain, config.input.spectral_unit) == (
        2,
        0.1,
        0.3,
        "km/s",
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("spectral.gian=0.1", "Did you mean spectral.gain"),
        ("peak_rank=3", "Did you mean spatial.peak_rank"),
        ("spectral.gain=2", "spectral.gain = 2.*less than or equal to 1"),
        ("spectral.threshold=2", "less than 0"),
        ("spectral.gain=nan", "finite"),
        ("spectral.gain=0,2", "valid number"),
        ("passes=true", "true and false"),
        ("passes", "section.key=value"),
        ("extraction.min_fwhm_kms=9", "must not exceed"),
        ("input.ignore_channels=9-3", "rising range"),
    ],
)
def test_bad_settings_name_the_cause(setting, message):
    with pytest.raises(HisaError, match=message):
        load_config(None, [setting])


def test_a_code_page_is_refused_by_line(tmp_path):
    (tmp_path / "a.toml").write_bytes("passes = 2\n# é\n".encode("cp1252"))
    with pytest.raises(HisaError, match="line 2"):
        load_config(tmp_path / "a.toml")


def test_the_parameter_page_is_current():
    assert (ROOT / "docs" / "parameters.md").read_text() == page()


def test_a_section_made_from_anothers_values_keeps_its_rule():
    config = Config()
    assert config.updated({"spectral": dict(config.spectral) | {"gain": 0.2}}).spectral.rule == config.spectral.rule


of_each_rule = pytest.mark.parametrize(
    "config",
    [
        Config(),
        Config().updated({"spectral.noise_rule": "measured"}),
        Config().updated({"spectral.noise_rule": "paper"}),
        Config().updated({"spectral.empty_band_scale": 1.4}),
    ],
    ids=attrgetter("spectral.rule"),
)


@of_each_rule
def test_a_parameters_own_value_changes_nothing(config):
    for source in (config, copy.deepcopy(config), pickle.loads(pickle.dumps(config))):
        for key, _ in parameters():
            assert config.updated({key: attrgetter(key)(source)}) == config, key


@of_each_rule
def test_a_section_is_made_again_from_its_attributes(config):
    values = {key: getattr(config.spectral, key) for key in SpectralConfig.model_fields}
    assert config.updated({"spectral": values}) == config
    assert SpectralConfig(**values) == config.spectral
    assert config.spectral.model_copy(update=values) == config.spectral


@pytest.mark.parametrize("key", BY_BAND_KEYS)
def test_a_number_for_a_band_key_chooses_the_stop_by_band_until_it_is_unset(key):
    usual = getattr(Config().spectral, key)
    given = Config().updated({f"spectral.{key}": 1.1 * usual})
    assert given.spectral.rule == "by band"
    assert load_config(settings=[f"spectral.{key}={usual}"]).spectral.rule == "by band"
    assert given.updated({f"spectral.{key}": None}) == Config()


def test_one_band_scale_may_be_set_to_the_other():
    config = Config().updated({"spectral.empty_band_scale": Config().spectral.filled_band_scale})
    assert config.spectral.given("empty_band_scale") == 0.85


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 5000, "a = " + "{b = " * 50, "b." * 5000 + "c = 1", "#" * 5_000_000], ids=list("abcd")
)
def test_toml_past_a_limit_is_refused(tmp_path, text):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(HisaError, match=r"deep\.toml: .* at most"):
        load_config(tmp_path / "deep.toml")
