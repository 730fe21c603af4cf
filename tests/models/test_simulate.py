import jax
import jax.numpy as jnp
import numpy as np
import reference
from cases import dense_covariance, linear_case, mixture_arrays
from numpy.testing import assert_allclose

import gmjax as gm


def test_simulated_states_have_the_models_moments():
    model, ys, inputs, _ = linear_case(gaps=False)
    keys = jax.random.split(jax.random.key(0), 40_000)
    states, seen = jax.vmap(lambda key: gm.simulate(model, len(ys), key=key, inputs=inputs))(keys)
    r = np.asarray(model.observation.noise)
    start = model.prior.means[0], model.prior.covariances[0], model.dynamics.noise
    means, covariances, _ = reference.kalman_filter(*map(np.asarray, start), r, ys * np.nan, inputs)
    for t in (0, 1, 11):
        assert_allclose(states[:, t].mean(0), means[t], atol=0.04)
        assert_allclose(np.cov(states[:, t].T), covariances[t], atol=0.04, rtol=0.04)
        assert_allclose(np.cov((seen[:, t] - states[:, t] @ inputs["H"][t].T).T), r, atol=0.04)


def test_mixture_and_input_dependent_noise_and_angles(rng, dtype):
    arrays, r = mixture_arrays(rng, 2, 2), dense_covariance(rng, 2)
    model = gm.StateSpaceModel(
        gm.gaussian(np.zeros(3, dtype), np.zeros((3, 3), dtype)),
        gm.NonAdditive(lambda x, v, u: jnp.append(v, x[2] + 1), gm.GaussianMixture(*arrays), [2]),
        gm.Additive(lambda x, u: x[:2], lambda u: u**2 * r),
    )
    scales = rng.uniform(0.5, 5, 40_000)
    states, seen = gm.simulate(model, len(scales), key=jax.random.PRNGKey(0), inputs=scales)
    assert states.dtype == seen.dtype == dtype
    mean, covariance = reference.mixture_moments(*arrays)
    assert_allclose(states[:, :2].mean(0), mean, atol=0.04)
    assert_allclose(np.cov(states[:, :2].T), covariance, atol=0.08)
    assert_allclose(np.cov((seen - states[:, :2]).T / scales[None]), r, atol=0.04)
    assert_allclose(states[:20, 2], reference.wrap(np.arange(1, 21)), atol=1e-5)
