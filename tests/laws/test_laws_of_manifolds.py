"""Neither a quaternion's sign nor the world's frame changes a result."""

import jax
import manifold_models as mm
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmjax as gm

FILTERS = {
    "EKF": gm.EKF(),
    "UKF": gm.UKF(),
    "AGSF": gm.AGSF(4),
    "RecursiveAGSF": gm.RecursiveAGSF(8),
    "particles": gm.AuxiliaryFilter(300),
}


@pytest.mark.xdist_group("test_manifolds")
@pytest.mark.parametrize(
    "name",
    [
        "EKF",
        "UKF",
        pytest.param("AGSF", marks=[pytest.mark.study, pytest.mark.long]),
        pytest.param("RecursiveAGSF", marks=pytest.mark.study),
        pytest.param("particles", marks=pytest.mark.study),
    ],
)
def test_the_world_may_be_turned_and_a_quaternion_negated(name, rng):
    _, ys, inputs = mm.attitude_data()
    model, key = mm.attitude_model(), jax.random.key(0)
    run = gm.run_filter if name == "RecursiveAGSF" else gm.run_smoother
    expected = run(FILTERS[name], model, ys, inputs, key)
    for quaternion in ([-1.0, 0, 0, 0], *rng.normal(size=(3, 4))):
        world, mean = gm.SO3(quaternion), model.prior.mean()
        prior = gm.gaussian(mean | {"R": world @ mean["R"]}, mm.PRIOR)
        turned = gm.StateSpaceModel(prior, model.dynamics, model.observation)
        directions = jax.vmap(lambda v, world=world: world @ v)(inputs["direction"])
        found = run(FILTERS[name], turned, ys, inputs | {"direction": np.asarray(directions)}, key)
        errors = jax.vmap(lambda a, b, world=world: a.minus(world @ b))
        assert_allclose(errors(found.means["R"], expected.means["R"]), 0, atol=1e-8)
        assert_allclose(found.means["bias"], expected.means["bias"], atol=1e-8)
        assert_allclose(found.covariances, expected.covariances, atol=1e-8)
        assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-7)
