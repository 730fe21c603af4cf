"""What is lowered for an accelerator holds no CPU workaround, and the workarounds can fail."""

import functools
import re

import jax
import numpy as np
import pytest
from cases import curved_case, published
from numpy.testing import assert_allclose

import gmjax as gm
from gmjax._jax import jaxprs

KEY = jax.random.key(0)
WORKAROUNDS = {
    "barrier": r"optimization_barrier",
    "polynomial sine": r"0\.1666665",
    "polynomial arctangent": r"0\.3333316",
    "disguised sum": r"(%\w+) = stablehlo\.subtract .*\n.*stablehlo\.negate \1 : tensor<f32>",
    "opaque division": r"compare +EQ, (%\w+), \1,(.*\n){1,4}.*stablehlo\.divide",
}


def plain():
    return curved_case(dtype=np.float32)


def scalar():
    model, inputs = gm.problems.growth_model(8)
    return model, np.zeros((8, 1), np.float32), inputs


def switching():
    return gm.problems.turning_aircraft(0.01), np.ones((8, 3, 2), np.float32), None


def bearings():
    model, inputs = gm.problems.bearings_only(8)
    return model, np.zeros((8, 1), np.float32), inputs


def continuous():
    model, ys, inputs = plain()
    flow = gm.Continuous(model.dynamics.fn, 0.1)
    return gm.StateSpaceModel(model.prior, flow, model.observation), ys, inputs


CASES = {
    "EKF": (gm.EKF, plain),
    "bearings": (gm.EKF, bearings),
    "recursive": (lambda: gm.RecursiveAGSF(4), plain),
    "bootstrap": (lambda: gm.BootstrapFilter(2000), plain),
    "UKF": (gm.UKF, continuous),
    "iterated": (lambda: gm.GSF(1, gm.Iterated()), plain),
    "GSF": (lambda: gm.GSF(6, gm.GaussHermite()), switching),
    "IMM": (gm.IMM, switching),
    "AGSF": (lambda: gm.AGSF(4), plain),
    "published": (lambda: published(4), plain),
    "adaptive": (
        lambda: gm.AGSF(2, 2, 2, gm.AdaptiveRho(), gm.DirectionalRho(), reducer=gm.Runnalls()),
        scalar,
    ),
    "auxiliary": (lambda: gm.AuxiliaryFilter(20), plain),
    "EnKF": (lambda: gm.EnKF(20, localization=1), plain),
    "EnGMF": (lambda: gm.EnGMF(20), plain),
    "progressive": (lambda: gm.ProgressiveFilter(2), scalar),
    "moment": (gm.MomentFilter, scalar),
    "blob": (lambda: gm.BlobFilter(1.0, 9), scalar),
    "random blobs": (lambda: gm.BlobFilter(1.0, 9, random=True), scalar),
}


USE_FLOAT64_IF_ON = "UKF", "progressive", "moment"
"""On a float32 model these cases hold some float64 arrays, if JAX has that type switched on."""


def lowered(name, *platforms):
    with jax.enable_x64(False):
        filter, (model, ys, inputs) = (make() for make in CASES[name])
    run = functools.partial(gm.run_smoother, filter, model, inputs=inputs, key=KEY, throw=False)
    # Under `vmap`, diffrax's own loops hold an assertion that could call the host.
    over = jax.lax.map if CASES[name][1] is continuous else lambda f, x: jax.vmap(f)(x)
    batch = jax.jit(lambda batch: over(lambda ys: run(ys).means, batch))
    # With float64 switched off, there could be no such array to find.
    with jax.enable_x64(name not in USE_FLOAT64_IF_ON):
        return jax.export.export(batch, platforms=platforms)(np.stack([ys, ys])).mlir_module()


def workarounds_in(text):
    return {name for name, sign in WORKAROUNDS.items() if re.search(sign, text)}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.study] * (i > 3)) for i, n in enumerate(CASES)]
)
def test_every_filter_and_smoother_lowers_for_cuda_and_tpu(name):
    text = lowered(name, "cuda", "tpu")
    assert not workarounds_in(text)
    assert not [sign for sign in ("callback", "xf64>") if sign in text]


def test_the_same_program_has_them_for_a_cpu():
    assert workarounds_in(lowered("EKF", "cpu") + lowered("bearings", "cpu")) == set(WORKAROUNDS)


@pytest.mark.study
def test_a_changed_jaxpr_falls_back_to_plain_jax(monkeypatch):
    model, ys, inputs = plain()

    def run():
        jax.clear_caches()
        return jax.vmap(lambda ys: gm.run_filter(gm.EKF(), model, ys, inputs).means)(
            np.stack([ys, -ys])
        )

    expected, calls = run(), []

    def of(traced):
        calls.append(traced)
        raise AttributeError("constvars")

    monkeypatch.setattr(jaxprs.Program, "of", of)
    assert_allclose(run(), expected, atol=1e-3)
    assert calls
