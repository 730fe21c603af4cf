import jax
import jax.numpy as jnp
import numpy as np
from cases import mixture_arrays, tolerance
from numpy.testing import assert_allclose
from scipy import stats

import gmjax as gm


def test_cdf_quantiles_and_moments_against_scipy(rng, dtype):
    weights, means, covariances = mixture_arrays(rng, 3, 1)
    mixture = gm.GaussianMixture(*(a.astype(dtype) for a in (weights, means, covariances)))
    parts = [stats.norm(m, c**0.5) for m, c in zip(means.ravel(), covariances.ravel(), strict=True)]

    def mixed(of):
        return sum(w * of(part) for w, part in zip(weights, parts, strict=True))

    x = np.array([[-np.inf, -2], [0.3, np.inf]], dtype)
    assert_allclose(mixture.cdf(x), mixed(lambda part: part.cdf(x)), **tolerance(dtype))
    levels = np.array([0, 1e-12, 0.01, 0.5, 0.7, 1 - 2**-20, 1], dtype)
    found = np.asarray(mixture.quantile(levels), float)
    assert_allclose(mixed(lambda part: part.cdf(found)), levels, rtol=tolerance(dtype)["rtol"])
    assert_allclose(mixed(lambda part: part.sf(found)), 1 - levels, rtol=tolerance(dtype)["rtol"])
    mean = weights @ means[:, 0]
    for central in (False, True):
        shifted = [stats.norm(p.mean() - central * mean, p.std()) for p in parts]
        expected = [weights @ [p.moment(n) for p in shifted] for n in range(1, 10)]
        assert_allclose(mixture.moments(9, central=central), expected, **tolerance(dtype))


def test_quantile_samples_and_their_gradient(rng):
    points = gm.quantile_sample(gm.gaussian([1.0], [[4.0]]), 5).points
    assert_allclose(points[:, 0], stats.norm(1, 2).ppf([0.1, 0.3, 0.5, 0.7, 0.9]))
    parameters, nudge = np.array([[1, 2.0], [-1, 2], [1, 3]]), rng.normal(size=(3, 2))

    @jax.jit
    def sample(step):
        return gm.quantile_sample(gm.RootMixture(*(parameters + step * nudge)).square(), 7).points

    assert_allclose(jax.jacrev(sample)(0.0), (sample(1e-6) - sample(-1e-6)) / 2e-6, atol=1e-7)


def test_a_root_mixtures_square_and_fisher_information_against_a_grid(rng, dtype):
    amplitudes, means, variances = (
        np.array([1, 0.3, 2, 0]),
        rng.normal(size=4),
        rng.uniform(0.2, 2, 4),
    )
    x, step = np.linspace(-12, 12, 24_001, retstep=True)
    curve = stats.norm.pdf(x[:, None], means, variances**0.5) @ amplitudes
    norm = np.sum(curve**2) * step
    density = curve**2 / norm
    means[3] = variances[3] = np.nan
    root = gm.RootMixture(*(a.astype(dtype) for a in (amplitudes, means, variances)))
    assert root.square().weights.shape == (10,)
    assert_allclose(root.square().prob(x[:, None].astype(dtype)), density, **tolerance(dtype))
    assert_allclose(root.normalize().amplitudes, amplitudes / norm**0.5, rtol=1e-5)
    assert_allclose(root.mean(), np.sum(x * density) * step, rtol=1e-4)
    equation_16 = np.sum(np.gradient(density, step) ** 2 / density) * step
    value, gradient = jax.jit(jax.value_and_grad(gm.RootMixture.fisher_information))(root)
    assert_allclose(value, equation_16, rtol=1e-5)
    # Stretching the axis by s divides the Fisher information by s².
    stretch = jnp.nansum(gradient.means * root.means + 2 * gradient.variances * root.variances)
    assert_allclose(stretch, -2 * value, rtol=1e-4)
