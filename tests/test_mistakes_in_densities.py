"""Mistakes in the arguments for densities, mixtures, trackers, fits, plots and problems.

Each call below is right. One argument at a time is replaced by values that cannot be right, and the
error must name it.
"""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import gmjax as gm

KEY, EYE, YS = jax.random.key(0), np.eye(2), np.arange(3.0)
LINE = gm.GaussianMixture([1, 1], [0, 2], [1, 1])
PLANE = gm.GaussianMixture([1, 1], EYE, [1, 1])
POINTS = gm.DiracMixture(EYE)
STACK = jax.tree.map(lambda x: np.stack([x, x]), PLANE)
WALK = gm.Additive(lambda x, u: x, 1.0)
SENSOR, BIRTH = gm.Cluttered(WALK, 0.9, 0.01), gm.Poisson(0.1, PLANE)
TARGETS, SCANS = gm.MultiTargetModel(WALK, SENSOR, BIRTH), np.ones((3, 2, 2))
AX = Figure().subplots()


def build(p):
    return gm.StateSpaceModel(gm.gaussian([0.0], 1.0), gm.Additive(WALK.fn, p["q"]), WALK)


def zeros_like_result(run):
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(run))


def call(fn, /, **arguments):
    return pytest.param(fn, arguments, id=fn.__qualname__)


ROBOT = {"prior_mean": [0, 0, 0], "prior_std": 1, "process_std": [1, 1, 1], "range_std": 1}
CALLS = [
    call(gm.GaussianMixture, weights=[1], means=[[0, 1]], covariances=[EYE], angles=()),
    call(gm.GaussianMixture.from_sqrt_information, weights=[1], means=[[0, 1]], matrices=[EYE]),
    call(gm.gaussian, mean=[0, 1], covariance=EYE, angles=[0]),
    call(gm.DiracMixture, points=EYE, weights=[1, 1], angles=()),
    call(gm.RootMixture, amplitudes=[1, 1], means=[0, 1], variances=[1, 1]),
    call(PLANE.log_prob, x=[0, 1]),
    call(PLANE.sample, n=2, key=KEY),
    call(PLANE.marginal, indices=[0]),
    call(PLANE.conditional, indices=[0], values=[1]),
    call(LINE.cdf, x=0),
    call(LINE.quantile, p=0.5),
    call(LINE.moments, order=2),
    call(gm.isd, a=PLANE, b=PLANE),
    call(gm.lcd_distance, mixture=PLANE, dirac=POINTS, b_max=3),
    call(gm.lcd_sample, mixture=PLANE, n=3, b_max=3, key=KEY, tolerance=0.1, max_steps=5),
    call(gm.fit_em, dirac=POINTS, num_components=2, init=PLANE, key=KEY, min_width=0.1),
    call(gm.fit_moments, moments=[0, 1], num_components=2, max_steps=5),
    call(gm.standard_normal_points, dimension=1, n=3, dtype=float),
    call(gm.componentwise_sample, mixture=LINE, n=6, allocation="equal"),
    call(gm.quantile_sample, mixture=LINE, n=2),
    call(gm.blob_resample, mixture=PLANE, max_covariance=EYE, max_components=4, tolerance=0.1),
    call(gm.reduce_mixture, mixture=PLANE, num_components=1, reducer=gm.Merge(), key=KEY),
    call(gm.Resample().reduce, mixture=PLANE, num_components=1, key=KEY),
    call(gm.RandomSplit().children, num_children=3, num_axes=1, key=KEY),
    call(gm.MatchedSplit().pattern, n=3, dimension=1),
    call(gm.LCDPoints().nodes, dimension=1),
    call(gm.Resample, method="systematic"),
    call(gm.Prune, threshold=0.1),
    call(gm.CurvatureRho, least=0.1, threshold=0.1),
    call(gm.transform, mixture=PLANE, fn=jnp.sin, num_components=2, noise=1, rule=gm.Cubature()),
    call(gm.Poisson, rate=0.1, density=PLANE),
    call(gm.MultiTargetModel, dynamics=WALK, observation=SENSOR, birth=BIRTH, initial=BIRTH),
    call(gm.PMB, max_tracks=3, rule=gm.Linearized(), threshold=0.1, max_candidates=2),
    call(gm.PHD, num_components=3, merge_distance=1, num_ages=1),
    call(gm.run_tracker, tracker=gm.PMB(2), model=TARGETS, scans=SCANS, state=None),
    call(gm.plot.density, ax=AX, mixture=PLANE, indices=None, limits=None, resolution=5),
    call(gm.plot.ellipses, ax=AX, mixture=PLANE, indices=None, deviations=2),
    call(gm.problems.range_localization, **ROBOT, scale=1, bias=0, dtype=float),
    call(
        gm.fit_model, filter=gm.EKF(), build=build, initial={"q": 1.0}, observations=YS, where=None
    ),
    call(gm.tune, loss=lambda p, key: p, initial=1.0, key=KEY, learning_rate=0.1, optimizer=None),
]
for problem in (getattr(gm.problems, name) for name in gm.problems.__all__):
    if problem is not gm.problems.range_localization:
        parameters = inspect.signature(problem).parameters.values()
        CALLS.append(call(problem, **{p.name: p.default for p in parameters}))


def assert_each_is_named(fn, arguments):
    for name, right in arguments.items():
        wrong_values = ["abc", gm.GaussianMixture, lambda: 0, {"z": "a"}, pd.Series(["a", "b"])]
        if name != "initial":
            wrong_values += [STACK, [[1.0], [1.0, "a"]]]
        if isinstance(right, gm.AbstractFilter | gm.AbstractReducer | gm.AbstractRule | gm.PMB):
            wrong_values.append(type(right))
        for wrong in wrong_values:
            with pytest.raises((TypeError, ValueError), match=rf"`{name}\b") as caught:
                fn(**arguments | {name: wrong})
            assert caught.type in (TypeError, ValueError)


@pytest.mark.parametrize(("fn", "arguments"), CALLS)
def test_a_wrong_argument_is_named(fn, arguments):
    assert_each_is_named(fn, arguments)


def test_a_wrong_argument_for_a_result_is_named():
    run = zeros_like_result(lambda: gm.run_filter(gm.EKF(), build({"q": 1}), YS, throw=False))
    tracks = zeros_like_result(lambda: gm.run_tracker(gm.PMB(2), TARGETS, SCANS, throw=False))
    assert_each_is_named(tracks.estimates, {"threshold": 0.5})
    assert_each_is_named(gm.plot.track, {"ax": AX, "result": run, "states": YS, "deviations": 2})
    assert_each_is_named(gm.plot.nees, {"ax": AX, "result": run, "states": YS, "confidence": 0.9})
    arguments = {"ax": AX, "result": tracks, "scans": SCANS, "states": SCANS, "threshold": 0.5}
    assert_each_is_named(gm.plot.targets, arguments)


def fit(initial=None, build=build, **options):
    return gm.fit_model(gm.EKF(), build, initial or {"q": 1.0}, YS, **options)


def tune(initial=1.0, constraints=None, loss=lambda p, key: 0.0, **options):
    return gm.tune(loss, initial, key=KEY, constraints=constraints, progress=False, **options)


MESSAGES = {
    "`constraints` has the key 'Q', which `initial` lacks. Its keys are ['q']": lambda: fit(
        constraints={"Q": "positive"}
    ),
    "`constraints.a` has the key 'c'": lambda: tune({"a": {"b": 1.0}}, {"a": {"c": "share"}}),
    "`constraints.q` holds 'postive'": lambda: fit(constraints={"q": "postive"}),
    "`constraints.q` is the range (1, -1)": lambda: fit(constraints={"q": (1, -1)}),
    "`constraints` is a sequence of 1": lambda: fit(constraints=["positive"]),
    "`constraints` is a sequence of 3": lambda: tune((1.0, 1.0), ["free"] * 3),
    "`initial` is a single number or array": lambda: tune(np.ones(2), ["free", "share"]),
    "`initial.q` is 1.0, which its constraint rules out": lambda: fit(constraints=(2, None)),
    "`initial` is -1.0, which": lambda: tune(-1.0, "positive"),
    "`initial` is 1.5, which": lambda: tune(1.5, "share"),
    "`initial` is [0. 0.], which": lambda: tune(np.zeros(2), "simplex"),
    "`initial` is not positive semi-definite": lambda: tune(2 - EYE, "covariance"),
    "`initial` has shape (1, 2), but": lambda: tune(EYE[:1], "covariance"),
    '`initial[0]` is one number, but its constraint "simplex"': lambda: tune([0.5, 0.5], "simplex"),
    "the 2000 parameters of `initial` would take at least 0.064 GB": lambda: fit(
        {"q": np.ones(2000)}, lambda p: build({"q": p["q"][0]}), max_bytes=1e6
    ),
    "`build` failed on a pytree like `initial`": lambda: fit({"r": 1.0}),
    "write it with jax.numpy": lambda: fit(build=lambda p: build({"q": np.exp(p["q"])})),
    "`build(initial)` must be": lambda: fit(build=lambda p: None),
    "`where` must return whole leaves": lambda: fit(where=lambda p: p["r"]),
    "of `initial`, as in lambda p: p[\"q\"]; got ['q']": lambda: fit(where=lambda p: ["q"]),
    "`loss` must be a function of (candidate, key)": lambda: tune(loss=lambda p: p),
    "`loss` must return one real number": lambda: tune(np.ones(2), loss=lambda p, key: p),
    "`loss` failed": lambda: tune(loss=lambda p, key: float(p)),
    "`optimizer` must be an optax optimiser": lambda: tune(optimizer=optax.adam),
    "`fn` must return an array of numbers; got None": lambda: gm.transform(PLANE, lambda x: None),
    "`fn` failed": lambda: gm.transform(PLANE, lambda x: np.sin(x)),
    "`num_components` is 3, but `mixture` has only 2": lambda: gm.Merge().reduce(PLANE, 3, None),
    "`rate` must be a function of (u)": lambda: gm.Poisson(lambda x, u: 1, PLANE),
    "`survival_probability` must be a function": lambda: gm.MultiTargetModel(
        WALK, SENSOR, BIRTH, lambda: 1
    ),
    "`ax` must be one matplotlib Axes": lambda: gm.plot.density(PLANE, AX),
    "`dtype` must be a float type": lambda: gm.problems.lorenz63(100),
    "`noise_variance` is not": lambda: gm.problems.maneuvering_target(noise_variance=-1),
}


@pytest.mark.parametrize("message", MESSAGES)
def test_message(message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        MESSAGES[message]()


def test_pandas_objects_and_whole_floats_work():
    def loss(p, key):
        return (p["a"] - 2) ** 2

    assert_allclose(tune(pd.Series({"a": 1.0}), {"a": "positive"}, loss).value["a"], 2, atol=0.05)
    value = tune({"a": pd.Series([1.0])}, loss=loss).value
    assert_allclose(value["a"], [2], atol=0.05)
    assert len(gm.problems.growth_model(1e1)[1]) == 10
