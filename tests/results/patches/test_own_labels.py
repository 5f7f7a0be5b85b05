import numpy as np
import pytest
from dask.utils import key_split
from scipy import ndimage

import hisadask
from hisadask import HisaError, HisaWarning


def relabelled(result, label):
    return result.assign(label=result.label.copy(data=label))


def test_each_label_that_a_user_assigns_gets_its_row(result):
    label = result.label.values
    quadrant = (np.arange(80)[:, None] > 46) + 2 * (np.arange(96) > 47)
    own = np.where(label > 0, 1000 * (label % 7) + quadrant + 1, 0)
    rows, given = relabelled(result, own).hisa.catalog(), np.unique(own[own > 0])
    assert rows["label"].tolist() == given.tolist() and len(set(rows["name"])) == len(rows)
    summed = ndimage.sum(result.delta_t.values, own, given) * 0.09 * 0.82446
    np.testing.assert_allclose(rows["integrated_absorption"], summed, rtol=1e-4)
    chosen = relabelled(result, own).hisa.select(min_voxels=200)
    assert np.unique(chosen.label)[1:].tolist() == rows["label"][rows["n_voxels"] >= 200].tolist()


def test_swapped_labels_do_not_get_each_others_rows(result):
    before = result.hisa.catalog()
    after = relabelled(result, np.where(result.label > 0, len(before) + 1 - result.label, 0)).hisa.catalog()[::-1]
    for name in ("glon", "n_voxels", "line_depth", "line_depth_error", "p_real"):
        np.testing.assert_allclose(after[name], before[name], rtol=1e-4, err_msg=name)
    assert after["flags"].tolist() == before["flags"].tolist()


def test_changed_depths_are_measured_again(result):
    doubled = result.assign(delta_t=2 * result.delta_t).hisa.catalog()
    np.testing.assert_allclose(doubled["peak_delta_t"], 2 * result.hisa.catalog()["peak_delta_t"])


def test_labels_that_cannot_be_measured_are_named(result):
    label = result.label.values.copy()
    label[0, :3, :3] = 9999
    with pytest.warns(HisaWarning, match="such as 9999, have no row"):
        relabelled(result, label).hisa.catalog()
    with pytest.raises(HisaError, match="whole numbers"):
        relabelled(result, label / 2).hisa.catalog()


def test_the_work_goes_to_the_client_that_is_given(result, client, tmp_path):
    from distributed import get_task_stream

    with get_task_stream(client) as stream:
        table = hisadask.census(result, clouds=True, select={"min_voxels": 100}, client=client)
    assert {"find_basins", "count_voxels"} <= {key_split(task["key"]) for task in stream.data}
    here = hisadask.census(result, clouds=True, select={"min_voxels": 100})
    assert table["hisa_voxels"].tolist() == here["hisa_voxels"].tolist()


def test_a_feature_that_is_split_by_hand_is_not_cut_and_its_gas_suits_no_other_labels(result):
    rows = result.hisa.catalog()
    rows = rows[~rows["touches_edge"]]
    row, label = rows[np.argmax(rows["n_voxels"])], result.label
    split = result.assign(label=label.where((label != row["label"]) | (result.glat < row["glat"]), 9999))
    assert not split.hisa.row(int(row["label"]))["touches_edge"]
    with pytest.raises(hisadask.HisaError, match="another labelling"):
        result.hisa.gas_maps(hisadask.gas_properties(split.hisa.catalog(), t_spin=40))


def test_a_census_warns_if_its_region_was_not_selected_last(result):
    chosen = result.hisa.select(region=(120.7, 120.9, -0.1, 0.1))
    with pytest.warns(hisadask.HisaWarning, match="Select by those only after"):
        chosen.compute().hisa.census()
