"""Ordinary mistakes in the arguments of `Continuous`, the metrics, studies and stored files."""

import functools

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmjax as gm

KEY = jax.random.key(0)
PAIR, ROWS = pd.Series([1.0, 2.0]), np.ones((3, 2))


def stay(x, u):
    return x


def walk(dynamics=None):
    dynamics = dynamics or gm.Additive(stay, 1.0)
    return gm.StateSpaceModel(gm.gaussian(0.0, 1.0), dynamics, gm.Additive(stay, 1.0))


@functools.cache
def result():
    return gm.run_filter(gm.EKF(), walk(), [1.0, 2.0], save="densities")


def continuous(**options):
    model = walk(gm.Continuous(**{"drift": stay} | options))
    return jax.eval_shape(lambda: gm.simulate(model, 1, key=KEY))


def study(**options):
    return gm.monte_carlo(**{"filter": gm.EKF(), "model": walk(), "key": KEY} | options)


def tracker_study(**options):
    sensor = gm.Cluttered(gm.Additive(stay, 1.0), 0.9, 0.1, region=[[-5, 5]])
    birth = gm.Poisson(0.1, gm.gaussian(0.0, 1.0))
    model = gm.MultiTargetModel(gm.Additive(stay, 1.0), sensor, birth)
    return study(filter=gm.PMB(4), model=model, **options)


def metric(fn):
    return lambda **options: fn(**{"estimates": result(), "states": [[1.0], [2.0]]} | options)


def with_defaults(fn, **defaults):
    return lambda **options: fn(**defaults | options)


NOT_A_NUMBER = ("a", [1.0, 2.0], PAIR, ROWS, {"a": 1}, stay)
NOT_A_COUNT = (None, 2.5, -1, *NOT_A_NUMBER)
NOT_A_FLAG = (PAIR, ROWS)
NOT_A_PATH = (3, ["a"], PAIR, gm.gaussian(0.0, 1.0))
NOT_A_FILTER = (None, "EKF", gm.EKF, [gm.EKF()], PAIR, stay)
NOT_A_RESULT = (None, [1.0, 2.0], PAIR, ROWS, gm.GaussianMixture)
NOT_INDICES = ("a", [0.5], [-1], [7], PAIR, ROWS, stay)
OF_STATES = {
    "estimates": NOT_A_RESULT,
    "states": (None, "a", ROWS, [[1.0], [1.0, 2.0]], {"a": 1}, stay),
    "average": NOT_A_FLAG,
}

MISTAKES = {
    "Continuous": (
        continuous,
        {
            "drift": (None, ROWS, lambda x: x, lambda t, x, args: x, lambda x, u: ROWS),
            "diffusion": ("a", ROWS, -1.0, PAIR, stay, lambda: 1.0, gm.gaussian(0.0, 1.0)),
            "duration": (
                *(None, -1.0, *NOT_A_NUMBER),
                *(lambda u: ROWS, lambda u: None, lambda u: "a", pd.Timedelta(1, "h")),
            ),
            "angles": (None, *NOT_INDICES),
            "solver": ("Tsit5", diffrax.Tsit5, diffrax.Euler()),
            "adjoint": ("forward", diffrax.ForwardMode),
            "rtol": (None, 0, np.nan, *NOT_A_NUMBER),
            "atol": (0, np.inf, *NOT_A_NUMBER),
            "max_steps": NOT_A_COUNT,
            "num_substeps": NOT_A_COUNT,
            "max_step_size": (0, -1.0, np.nan, *NOT_A_NUMBER, lambda u: ROWS, lambda u: None),
            "jump_times": ("a", ROWS, [[1], [1, 2]], {"a": 1}, stay, lambda u: ROWS, lambda u: u),
        },
    ),
    "monte_carlo": (
        study,
        {
            "filter": (*NOT_A_FILTER, {}, {"EKF": gm.EKF}, {1: gm.EKF()}),
            "model": (None, gm.StateSpaceModel, (walk(), None), PAIR),
            "truth": (gm.StateSpaceModel, (walk(), None), PAIR),
            "num_runs": NOT_A_COUNT,
            "num_steps": NOT_A_COUNT,
            "key": (None, 0, "a", [0, 1], PAIR, jax.random.split(KEY), jax.random.key),
            "inputs": ("a", 1.0, PAIR, ROWS, stay),
            "smooth": NOT_A_FLAG,
            "batch_size": NOT_A_COUNT[1:],
            "mesh": (2, "cpu", jax.sharding.Mesh),
            "vectorize": NOT_A_FLAG,
            "checkpoint": (True, *NOT_A_PATH, __file__),
            "progress": NOT_A_FLAG,
            "max_bytes": (0, *NOT_A_NUMBER),
            "cutoff": (1.0,),
        },
    ),
    "monte_carlo of trackers": (
        tracker_study,
        {
            "truth": (walk(), PAIR),
            "cutoff": (0, *NOT_A_NUMBER),
            "threshold": NOT_A_NUMBER,
            "indices": ([0],),
            "max_targets": NOT_A_COUNT[1:],
        },
    ),
    "mse": (metric(gm.mse), OF_STATES),
    "nees": (metric(gm.nees), OF_STATES),
    "lpe": (metric(gm.lpe), OF_STATES),
    "nis": (gm.nis, {"result": NOT_A_RESULT}),
    "ess": (gm.ess, {"estimates": NOT_A_RESULT}),
    "gospa": (
        with_defaults(gm.gospa, estimates=np.ones((2, 3, 2)), truths=ROWS, cutoff=1.0),
        {
            "estimates": (None, "a", 1.0, PAIR, np.ones((3, 1)), gm.gaussian(0.0, 1.0), stay),
            "truths": (None, "a", 1.0, PAIR, np.ones((3, 1)), np.ones((3, 3, 2)), stay),
            "cutoff": (None, 0, *NOT_A_NUMBER),
            "order": (None, 0, *NOT_A_NUMBER),
            "angles": (None, *NOT_INDICES),
            "parts": NOT_A_FLAG,
        },
    ),
    "save": (
        with_defaults(gm.save, path="unwritten.npz", value=gm.gaussian(0.0, 1.0)),
        {"path": (None, *NOT_A_PATH), "value": (*NOT_A_RESULT, walk())},
    ),
    "load": (gm.load, {"path": (None, *NOT_A_PATH)}),
    "load_study": (gm.load_study, {"folder": (None, *NOT_A_PATH)}),
    "check_filter": (
        with_defaults(gm.check_filter, filter=gm.EKF()),
        {
            "filter": NOT_A_FILTER,
            "tolerance": (None, *NOT_A_NUMBER),
            "dimension": NOT_A_COUNT,
            "skip": (3, "a", ["a"], [["gaps"]], PAIR, stay),
        },
    ),
}


@pytest.mark.parametrize("entry_point", MISTAKES)
def test_a_mistake_is_refused_by_the_name_of_its_argument(entry_point):
    call, mistakes = MISTAKES[entry_point]
    unexplained = []
    for name, values in mistakes.items():
        for value in values:
            try:
                call(**{name: value})
                unexplained.append(f"{name}={value!r:.40} was accepted")
            except Exception as error:
                is_named = f"`{name}" in str(error) or f".{name}`" in str(error)
                if not (is_named and isinstance(error, TypeError | ValueError)):
                    unexplained.append(f"{name}={value!r:.40}: {error!r:.200}")
    assert not unexplained, "\n".join(unexplained)


def test_lists_and_series_work():
    for states in ([1.0, 2.0], PAIR, PAIR.to_frame()):
        assert_allclose(gm.mse(result(), states), ((1 - 2 / 3) ** 2 + (2 - 3 / 2) ** 2) / 2)
    assert gm.gospa(pd.DataFrame(ROWS), ROWS.tolist(), 1) == 0
    for times in ([], 1, (1, 2), PAIR, range(3), [1.0, None]):
        assert gm.Continuous(stay, jump_times=times).jump_times(None).shape == (np.size(times),)


def test_what_cannot_be_done_under_jit_or_at_a_path_says_so(tmp_path):
    with pytest.raises(TypeError, match="monte_carlo cannot run inside jit"):
        jax.jit(lambda key: study(key=key))(KEY)
    with pytest.raises(TypeError, match="`value` is traced"):
        jax.jit(lambda value: gm.save(tmp_path / "a", value))(walk().prior)
    with pytest.raises(FileNotFoundError, match="`path`.*Make it first"):
        gm.save(tmp_path / "a" / "b", walk().prior)
    with pytest.raises(IsADirectoryError, match="`path`.*gm.load_study"):
        gm.load(tmp_path)
