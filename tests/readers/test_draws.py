"""Draws as Stan, ArviZ, R and mice save them."""

import numpy as np
import pandas as pd
import pytest
import xarray

from vmp_ray import InputError
from vmp_ray.readers.draws import read_draws

A = np.arange(24.0).reshape(4, 2, 3) ** 1.5
STAN = """# stan_version_major = 2
# method = {method} (Default)
#   sample
#     num_warmup = 3
#     save_warmup = {saved}
#     thin = 2
lp__,accept_stat__,tau,m.1.1,m.2.1,m.1.2,m.2.2
-1,0.9,10,11,21,12,22
-1,0.9,20,11,21,12,22
# Adaptation terminated
-1,0.9,30,11,21,12,22
-1,0.9,40,11,21,12,22
#  Elapsed Time: 0.1 seconds
"""


@pytest.mark.parametrize(
    ("method", "saved", "kept"),
    [
        ("sample", "false", [10, 20, 30, 40]),
        ("sample", "1", [30, 40]),
        ("variational", "0", [20, 30, 40]),
    ],
)
def test_stans_files_are_joined_without_their_warm_up(method, saved, kept, tmp_path):
    for path in (paths := [tmp_path / "1.csv", tmp_path / "2.csv"]):
        path.write_text(STAN.format(method=method, saved=saved))
    found = read_draws(paths).values
    assert list(found) == ["tau", "m"]
    assert found["tau"].tolist() == 2 * kept
    assert found["m"][0].tolist() == [[11, 12], [21, 22]]


def test_netcdf_gives_its_posterior_with_labels_whatever_the_order_of_its_axes(tmp_path):
    axes, values = ["farm", "chain", "draw", "k"], np.moveaxis(A.reshape(2, 2, 2, 3), 2, 0)
    posterior = xarray.Dataset({"a": (axes, values)}, {"farm": ["oak", "ash"]})
    tree = xarray.DataTree.from_dict({"posterior": posterior, "prior": posterior + 1})
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    for source in (tmp_path / "fit.nc", tree, posterior):
        found = read_draws([source])
        assert np.array_equal(found.values["a"], A)
        assert found.labels == {"a": {0: ["oak", "ash"]}}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_tables_elements_go_by_their_numbers_or_labels(suffix, tmp_path):
    numbered = {f"b[{n}]": A[:, 0, 0] + n for n in sorted(range(1, 12), key=str)}
    named = {"a[oak]": A[:, 0, 1], "a[ash]": A[:, 1, 1], ".chain": 1, "sigma.y": A[:, 1, 2]}
    table, path = pd.DataFrame(numbered | named), tmp_path / f"draws.{suffix}"
    getattr(table, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
    found = read_draws([path])
    assert list(found.values) == ["b", "a", "sigma.y"]
    assert found.values["b"][0].tolist() == list(range(1, 12))
    assert found.labels == {"a": {0: ["oak", "ash"]}}


def test_stacked_imputations_give_the_columns_that_differ(tmp_path):
    text = ".imp,.id,g,x,y\n0,1,a,NA,5\n0,2,b,2,6\n1,1,a,7,5\n1,2,b,2,6\n2,1,a,8,5\n2,2,b,2,6\n"
    (tmp_path / "long.csv").write_text(text)
    found = read_draws([tmp_path / "long.csv"])
    assert {name: x.tolist() for name, x in found.values.items()} == {"x": [[7, 2], [8, 2]]}


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"a[1]": [1, 2], "a[3]": [1, 2]}, "no column a[2]"),
        ({"a": [1, None]}, "gap or an infinity in row 1"),
        ({"a[0]": [1, 2], "a[1]": [np.inf, 2]}, "'a[1]' has a gap or an infinity in row 0"),
        ({"a": ["x", "y"]}, "not a number"),
        ({"a": 3}, "is one number"),
    ],
)
def test_a_faulty_variable_is_set_aside_with_its_reason(columns, reason):
    found = read_draws([columns])
    assert not found.values
    assert reason in found.unusable["a"]


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ([{"a": A}, {"a": A[:, 0]}], "differ in 'a'"),
        ([{"a": A, ".log_weight": A[:, 0, 0]}], "weights the rows"),
        (["nowhere.nc"], "no file or run nowhere.nc"),
        ([A], "not ndarray"),
    ],
)
def test_sources_that_are_not_one_fits_draws_are_refused(sources, message):
    with pytest.raises(InputError, match=message):
        read_draws(sources)
