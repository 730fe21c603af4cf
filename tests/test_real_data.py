import jax
import numpy as np
import pytest
from support import robot_logs

import gmjax as gm

pytestmark = pytest.mark.optimized


@pytest.mark.parametrize(
    ("name", "start_up", "after", "log_likelihood"),
    [("labyrinth", 0.397, 0.0787, 4801.05), ("plaza2", 0.989, 0.3792, -1718.58)],
)
def test_the_ekf_gives_an_independent_implementations_figures(
    data_folder, name, start_up, after, log_likelihood
):
    log = robot_logs.load(name, data_folder, np.float64)
    result = gm.run_filter(gm.EKF(), log.model, log.ranges, log.inputs)
    found = log.rmse(result.means)
    assert (round(found[0], 3), round(found[1], 4)) == (start_up, after)
    assert round(float(result.log_likelihood), 2) == log_likelihood


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "start_up", "after"), [("labyrinth", 0.15, 0.083), ("plaza2", 1.57, 0.40)]
)
def test_the_default_agsf_locates_the_robot_in_float32(data_folder, name, start_up, after):
    with jax.enable_x64(False):
        log = robot_logs.load(name, data_folder)
        means = gm.run_filter(gm.AGSF(32), log.model, log.ranges, log.inputs).means
    assert means.dtype == np.float32
    assert np.all(np.less_equal(log.rmse(means), (start_up, after)))


@pytest.mark.parametrize(
    "filter",
    [lambda: gm.ProgressiveFilter(2), lambda: gm.BlobFilter(np.diag([0.3, 0.3, 0.5]) ** 2, 32)],
    ids=["progressive", "blob"],
)
@pytest.mark.study
def test_other_filters_locate_the_robot(data_folder, filter):
    with jax.enable_x64(False):
        log = robot_logs.load("labyrinth", data_folder)
        means = gm.run_filter(filter(), log.model, log.ranges, log.inputs).means
    assert log.rmse(means)[1] <= 0.083


HEADER = "time,distance,turn,range,anchor_x,anchor_y,true_x,true_y\n"


def test_the_reader_takes_gaps_and_windows_files(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(HEADER + "1,0.5,0,,,,2,3\n\n2,0.25,0,7,1,1,2,3\n", "utf-8-sig", newline="\r\n")
    columns = robot_logs.read_columns(path)
    np.testing.assert_array_equal(columns["range"], [np.nan, 7])
    np.testing.assert_array_equal(columns["distance"], [0.5, 0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER.replace(",", ";"), "separated by commas"),
        (HEADER + "1,0,0,7,1,1,2\n", "line 2: 7 fields"),
        (HEADER + "1,,0,7,1,1,2,3\n", "line 2: distance is ''"),
    ],
)
def test_the_reader_names_what_is_wrong(tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        robot_logs.read_columns(tmp_path / "log.csv")
