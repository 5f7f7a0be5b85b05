"""Each finder's record agrees with the parameters, kernels and calibrations that it names."""

from typing import get_args

import pytest

from hisadask import Config
from hisadask.finder import FINDERS, PAPER, Method, finder_named
from hisadask.pipeline.startup.kernel_samples import SAMPLE_CALLS, needed_by


def test_every_method_has_a_finder():
    assert tuple(FINDERS) == get_args(Method)


def test_a_result_that_names_no_method_is_of_the_papers():
    assert finder_named(None) == PAPER


@pytest.mark.parametrize("finder", FINDERS.values(), ids=FINDERS)
def test_a_finders_sections_and_kernels_exist(finder):
    assert set(finder.sections) <= {f"{name}." for name in Config.model_fields}
    assert set(finder.kernels) <= set(SAMPLE_CALLS)


@pytest.mark.parametrize(
    ("method", "source", "unused"),
    [
        ("paper", "network", set()),
        ("paper", "none", {"network", "binning"}),
        ("deep", "none", {"spatial", "spectral", "interpolation", "shells"}),
    ],
)
def test_a_run_compiles_only_the_kernels_that_it_uses(method, source, unused):
    config = Config().updated({"method": method, "rating.source": source})
    assert set(SAMPLE_CALLS) - set(needed_by(config)) == unused
