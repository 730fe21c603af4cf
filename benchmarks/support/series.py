"""Two classic series that come with statsmodels, its fits of them, and the same models in gmjax."""

import warnings

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import gmjax as gm

with warnings.catch_warnings():
    # The GNP series lives in one of its test files, whose marks pytest would warn of.
    warnings.simplefilter("ignore")
    from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
GNP = np.array(rgnp)


def _same(x, u):
    return x


def local_level(variances):
    """Those of the observation and of the level. The prior is as good as flat."""
    return gm.StateSpaceModel(
        gm.gaussian([0.0], 1e12), gm.Additive(_same, variances[1]), gm.Additive(_same, variances[0])
    )


def fit_nile():
    start = np.full(2, NILE.var() / 2)
    return gm.fit_model(gm.EKF(), local_level, start, NILE, constraints="positive", skip=1)


def peer_nile():
    """The log-likelihood, the estimates and their standard errors, from the exact Hessian."""
    model = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    found = model.fit(method="nm", xtol=1e-9, ftol=1e-12, maxiter=2000, cov_type="approx", disp=0)
    return found.llf_obs[1:].sum(), found.params, found.bse


def hamilton(p):
    """The state is the last four deviations from the regime's mean, and the sensor is perfect.

    The likelihood is conditional on four quarters, which a very wide noise leaves unexplained.
    """
    low, high = p["to_low"]
    return gm.SwitchingModel(
        gm.gaussian(np.zeros(4), 0.0),
        gm.Additive(
            lambda x, u: jnp.r_[p["lags"] @ x, x[:3]],
            lambda is_early: jnp.where(is_early, 1e10, p["variance"]) * np.array([1.0, 0, 0, 0]),
        ),
        [gm.Additive(lambda x, u, mean=mean: x[0] + mean, 0.0) for mean in p["means"]],
        jnp.array([[low, 1 - low], [high, 1 - high]]),
        jnp.array([high, 1 - low]) / (high + 1 - low),
    )


def fit_hamilton():
    start = {
        "to_low": np.array([0.7, 0.3]),
        "means": GNP.mean() + GNP.std() * np.array([-1, 0.5]),
        "variance": GNP.var(),
        "lags": np.zeros(4),
    }
    constraints = {"to_low": "share", "means": "free", "variance": "positive", "lags": "free"}
    is_early = np.arange(len(GNP)) < 4
    return gm.fit_model(gm.GSF(32), hamilton, start, GNP, is_early, constraints=constraints, skip=4)


def in_peers_order(tree):
    return np.r_[tree["to_low"], tree["means"], tree["variance"], tree["lags"]]


def peer_hamilton():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = sm.tsa.MarkovAutoregression(GNP, 2, order=4, switching_ar=False).fit()
        return found.llf, found.params, found.bse
