"""Models with many states or sensors, and the cost of single calls. `speed.py` runs these."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import gmjax as gm
from support import peers
from support.timing import race, take_turns

KEY = jax.random.key(0)


def bent_model(d, m, dtype):
    """Dynamics F x + 0.1 x / (1 + x²), a dense linear sensor, and identity noises as matrices."""
    rng = np.random.default_rng(0)
    f = jnp.asarray(0.9 * np.linalg.qr(rng.normal(size=(d, d)))[0], dtype)
    h = jnp.asarray(rng.normal(size=(m, d)) / d**0.5, dtype)
    return gm.StateSpaceModel(
        gm.gaussian(jnp.zeros(d, dtype), jnp.eye(d, dtype=dtype)),
        gm.Additive(lambda x, u: f @ x + 0.1 * x / (1 + x**2), jnp.eye(d, dtype=dtype)),
        gm.Additive(lambda x, u: h @ x, jnp.eye(m, dtype=dtype)),
    )


def _moments(filter, model):
    def run(ys):
        result = gm.run_filter(filter, model, ys)
        return result.means, result.covariances, result.log_likelihood

    return run


def shapes(options):
    """The EKF's speed over dynamax's, and that of the first call."""
    for dtype in (np.float64, np.float32):
        for d, m, sequences in ((100, 20, 0), (3, 200, 0), (4, 2, 256), (4, 2, 0)):
            with jax.enable_x64(dtype == np.float64):
                model = bent_model(d, m, dtype)
                ys = gm.simulate(model, 200, key=KEY)[1]
                first = gm.EKF().predict(model, gm.EKF().init(model)).density
                contenders = {
                    "gmjax": _moments(gm.EKF(), model),
                    "dynamax": peers.plain_dynamax(model, first),
                }
                if sequences:
                    contenders = {name: jax.vmap(f) for name, f in contenders.items()}
                    ys = ys[None] + jax.random.normal(KEY, (sequences, *ys.shape), dtype)
                we, they = race(contenders, ys, repeats=options.repeats).values()
            assert np.allclose(we.output[0], they.output[0], atol=0.01)
            print(
                f"{dtype.__name__}, {d} states, {m} sensors, {sequences or 1} at once: "
                f"{they.seconds / we.seconds:.2f} times dynamax's speed "
                f"({1e3 * we.seconds:.1f} ms); "
                f"compiled in {we.compile_seconds:.1f} s against {they.compile_seconds:.1f} s",
                flush=True,
            )


def gradient(options):
    """The same for the log-likelihood's gradient in the sensor's noise, in float64."""
    with jax.enable_x64(True):
        model = bent_model(4, 2, np.float64)
        ys = gm.simulate(model, 300, key=KEY)[1]
        first = gm.EKF().predict(model, gm.EKF().init(model)).density

        def slope(make):
            def score(noise):
                return make(eqx.tree_at(lambda m: m.observation.noise, model, noise))(ys)[2]

            return jax.grad(score)

        contenders = {
            "gmjax": slope(lambda m: _moments(gm.EKF(), m)),
            "dynamax": slope(lambda m: peers.plain_dynamax(m, first)),
        }
        we, they = race(contenders, model.observation.noise, repeats=15 * options.repeats).values()
    assert np.allclose(we.output + we.output.T, they.output + they.output.T, rtol=1e-4)
    print(
        f"the gradient: {they.seconds / we.seconds:.2f} times dynamax's speed; "
        f"compiled in {we.compile_seconds:.1f} s against {they.compile_seconds:.1f} s"
    )


def splitting(options):
    """The time of splitting filters over that of one Gaussian."""
    for dtype in (np.float64, np.float32):
        with jax.enable_x64(dtype == np.float64):
            for name, model, single in (
                ("60 states", bent_model(60, 20, dtype), gm.EKF()),
                ("Lorenz-96, 20 states", gm.problems.lorenz96(20, dtype), gm.UKF()),
            ):
                filters = single, gm.AGSF(8), gm.RecursiveAGSF(8)
                contenders = {type(f).__name__: _moments(f, model) for f in filters}
                timings = race(contenders, gm.simulate(model, 20, key=KEY)[1], repeats=5)
                unit = timings[type(single).__name__].seconds
                ratios = ", ".join(f"{n} {t.seconds / unit:.0f}" for n, t in timings.items())
                print(
                    f"{dtype.__name__}, {name}: {ratios}; the unit is {5e4 * unit:.0f} µs a step",
                    flush=True,
                )


def online(options):
    """One predict and update of a small EKF from Python, in float64."""
    from filterpy.kalman import ExtendedKalmanFilter

    with jax.enable_x64(True):
        model, filter, y = bent_model(4, 2, np.float64), gm.EKF(), np.array([0.3, -0.2])
        peer, h = (
            ExtendedKalmanFilter(4, 2),
            np.asarray(jax.jacfwd(model.observation.fn)(np.zeros(4), None)),
        )
        peer.x, peer.F = np.zeros(4), 0.9 * np.eye(4)

        state = filter.init(model)
        contenders = {
            "filterpy": lambda: peer.predict() or peer.update(y, lambda x: h, lambda x: h @ x),
            "gmjax": lambda: filter.update(model, filter.predict(model, state), y)[0].step,
        }
        seconds = take_turns(list(contenders.values()), 2000)
    print(
        ", ".join(f"{name} {1e6 * s:.0f} µs" for name, s in zip(contenders, seconds, strict=True))
    )
