"""JAX's own checks, its ways to shard, and its export."""

import gc
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_result, linear_case
from numpy.testing import assert_allclose

import gmjax as gm

FILTERS = {"EKF": gm.EKF, "AGSF": lambda: gm.AGSF(2), "auxiliary": lambda: gm.AuxiliaryFilter(20)}


@pytest.fixture(autouse=True)
def small_heap():
    """The leak check collects garbage after every trace, which takes long in a large process."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.parametrize(
    "name", ["EKF", *(pytest.param(n, marks=pytest.mark.study) for n in ("AGSF", "auxiliary"))]
)
def test_no_leak_no_nan_on_gaps_and_no_reused_key(name):
    filter, key = FILTERS[name](), jax.random.key(0)
    model, ys, inputs, _ = linear_case(dtype=np.float32, d=2, steps=7)
    inputs["F"] = jnp.asarray(inputs["F"])
    with jax.checking_leaks(), jax.debug_nans(True), jax.debug_key_reuse(True):
        whole = gm.run_filter(filter, model, ys, inputs, key)
        state = filter.init(model, key=key)
        for t in range(3):
            u = {name: x[t] for name, x in inputs.items()}
            state = filter.predict(model, state, u, key=key)
            state = filter.update(model, state, ys[t], u, key=key)[0]
    assert_allclose(state.density.mean(), whole.means[2], atol=1e-4)


@pytest.mark.study
def test_a_batch_and_its_gradient_leak_nothing():
    model, ys, inputs, expected = linear_case(d=2)

    def score(ys):
        return gm.run_filter(gm.EKF(), model, ys, inputs).log_likelihood

    with jax.checking_leaks():
        found = jax.vmap(score)(np.stack([ys, ys]))
        assert np.isfinite(jax.grad(score)(ys)).all()
    assert_allclose(found, expected[2].sum())


def test_an_exported_filter_takes_any_number_of_steps():
    model, ys, inputs, expected = linear_case()
    (steps,) = jax.export.symbolic_shape("steps")
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((steps, *x.shape[1:]), x.dtype), (ys, inputs)
    )
    run = jax.jit(lambda ys, inputs: gm.run_filter(gm.EKF(), model, ys, inputs, throw=False))
    assert_result(jax.export.export(run)(*shapes).call(ys, inputs), expected)


SHARDING = """
import gc, sys, jax, numpy as np
gc.set_threshold(200_000)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_x64", True)
import gmjax as gm
from jax.sharding import NamedSharding, PartitionSpec as P
from numpy.testing import assert_allclose

model, inputs = gm.problems.growth_model(3)
mesh, key = jax.make_mesh((4,), ("runs",)), jax.random.key(0)
ys = np.random.default_rng(0).uniform(1, 9, (8, 3))
sharded = jax.device_put(ys, NamedSharding(mesh, P("runs")))
for filter in eval(sys.argv[1]):
    run = jax.vmap(lambda y: gm.run_filter(filter, model, y, inputs, key).means)
    expected = run(ys)
    assert_allclose(run(sharded), expected, rtol=1e-6)
    mapped = jax.shard_map(run, mesh=mesh, in_specs=P("runs"), out_specs=P("runs"))
    assert_allclose(jax.jit(mapped)(sharded), expected, rtol=1e-6)
    if sys.argv[2] == "brief":
        continue

    def online(y):
        state = filter.predict(model, filter.init(model, key=key), inputs[0], key=key)
        return filter.update(model, state, y[0], inputs[0], key=key)[0].density.mean()

    def study():
        return gm.monte_carlo(filter, model, 6, 3, key=key, inputs=inputs, progress=False).mse

    def slope(run):
        return jax.jit(jax.grad(lambda ys: run(ys).sum()))

    plain, slopes = study(), slope(run)(ys)
    with jax.set_mesh(mesh):
        assert_allclose(study(), plain, rtol=1e-6)
        found = jax.jit(run)(sharded)
        assert found.sharding.spec[0] == "runs"
        assert_allclose(found, expected, rtol=1e-6)
        assert_allclose(slope(run)(sharded), slopes, rtol=1e-6)
        assert_allclose(slope(mapped)(sharded), slopes, rtol=1e-6)
        assert_allclose(jax.vmap(online)(sharded), expected[:, 0], rtol=1e-6)
        each = jax.shard_map(jax.vmap(online), in_specs=P("runs"), out_specs=P("runs"))
        assert_allclose(jax.jit(each)(sharded), expected[:, 0], rtol=1e-6)
"""


@pytest.mark.study
@pytest.mark.parametrize(
    ("filters", "depth"),
    [
        ("[gm.EKF(), gm.BootstrapFilter(20)]", "full"),
        (
            "[gm.RecursiveAGSF(2), gm.AuxiliaryFilter(20), gm.ProgressiveFilter(1), "
            "gm.AGSF(2), gm.BlobFilter(1.0, 4), gm.MomentFilter(2, 1)]",
            "brief",
        ),
    ],
    ids=["gradients, studies and online", "the rest"],
)
def test_jaxs_default_ways_to_shard(filters, depth):
    subprocess.run([sys.executable, "-c", SHARDING, filters, depth], check=True, timeout=900)
