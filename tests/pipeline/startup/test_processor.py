import platform

import pytest

from hisadask import HisaWarning
from hisadask.api import execution
from hisadask.pipeline.startup import processor


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the processors named are x86")
@pytest.mark.parametrize(("name", "lacks"), [("sandybridge", True), ("x86-64", True), ("haswell", False)])
def test_a_processor_without_fma_is_recognised(monkeypatch, name, lacks):
    triple, *_ = processor.processor()
    monkeypatch.setattr(processor, "processor", lambda: (triple, name, ""))
    assert processor.lacks_fma.__wrapped__() == lacks


def test_the_warning_comes_once(monkeypatch, tmp_path, client):
    monkeypatch.setattr(execution, "lacks_fma", lambda: True)
    processor.warn_of_slow_network.cache_clear()
    with pytest.warns(HisaWarning, match="FMA") as caught:
        for _ in range(2):
            with execution.locked_cluster(str(tmp_path), ["a"], execution.Compute(client, progress=False)):
                pass
    assert sum("FMA" in str(each.message) for each in caught) == 1
