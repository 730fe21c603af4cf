"""Modes, clutter and continuous time: accuracy on an aircraft, and speed beside peers. Float64."""

import datetime
import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from support.command import run_parts
from support.timing import race, take_turns

import gmjax as gm

KEY, STEPS = jax.random.key(0), 50


def _run(filter, model, ys):
    return gm.run_filter(filter, model, ys, key=KEY, throw=False).means


def aircraft(options):
    model = gm.problems.turning_aircraft()
    filters = {
        "IMM": gm.IMM(),
        "IMM, cubature": gm.IMM(gm.Cubature()),
        "GSF(16)": gm.GSF(16, gm.Cubature()),
        "RecursiveAGSF(16)": gm.RecursiveAGSF(16),
        "10,000 particles": gm.BootstrapFilter(10_000),
    }
    study = gm.monte_carlo(filters, model, options.runs, STEPS, key=KEY, progress=False)
    print(study)
    contenders = {name: functools.partial(_run, f, model) for name, f in filters.items()}
    for name, timing in race(contenders, gm.simulate(model, STEPS, key=KEY)[1], repeats=9).items():
        print(
            f"{name:20}median LPE {np.median(study[name].lpe):.2f}, {1e3 * timing.seconds:.1f} ms"
        )


_FARTHEST, _GATE, _LOST = 80e3, 256, 2000


def _whole_scans(run: int, density: float):
    """The states, and scans whose clutter fills the sky to 80 km."""
    rng = np.random.default_rng(run)
    states, ys = gm.simulate(gm.problems.turning_aircraft(), STEPS, key=jax.random.key(run))
    scans, expected = [], density * _FARTHEST * 2 * np.pi
    for y in np.asarray(ys):
        count = rng.poisson(expected)
        false = rng.uniform([0, -np.pi], [_FARTHEST, np.pi], (count, 2))
        scan = np.vstack([false, y]) if rng.random() < 0.9 else false
        # Far beyond the sky, so that every scan has one shape.
        scans.append(
            np.pad(scan, [(0, int(1.2 * expected) - len(scan)), (0, 0)], constant_values=1e9)
        )
    return np.asarray(states), scans


@jax.jit
def _gate(radar, predicted, scan):
    """The detections that this prediction makes likeliest, and the share of it left outside."""

    def expect(mean, covariance):
        slope = jax.jacfwd(radar.fn)(mean, None)
        return radar.fn(mean, None), slope @ covariance @ slope.T + radar.noise

    if not isinstance(predicted, gm.GaussianMixture):
        predicted = gm.gaussian(predicted.mean(), predicted.covariance())
    expected = jax.vmap(expect)(predicted.means, predicted.covariances)
    scores = gm.GaussianMixture(predicted.weights, *expected, angles=[1]).log_prob(scan)
    kept, slots = jax.lax.top_k(scores, _GATE)
    return scan[slots], 1 - jnp.exp(jax.nn.logsumexp(kept) - jax.nn.logsumexp(scores))


def _through_clutter(filter, model, states, scans):
    """The errors of position; the scans as this filter's gate cut them; and what it left out."""
    radar, state, rows = model.observation.observation, filter.init(model, key=KEY), []
    radar = gm.Additive(radar.fn, np.diag([50, np.radians(1)]) ** 2)
    for truth, scan in zip(states, scans, strict=True):
        state = filter.predict(model, state, key=KEY, throw=False)
        gated, outside = _gate(radar, state.density, scan)
        state = filter.update(model, state, gated, key=KEY, throw=False)[0]
        rows.append((np.linalg.norm((state.density.mean() - truth)[::2]), gated, outside))
    return [np.array(column) for column in zip(*rows, strict=True)]


def clutter(options):
    """A track is lost if its last five positions are over 2 km off, on average.

    `simulate` would put clutter near the target only, where a filter that strays meets none.
    """
    filters = {
        "IMM-PDA": gm.IMM(),
        "GSF(32)": gm.GSF(32),
        "RecursiveAGSF(32)": gm.RecursiveAGSF(32),
        "10,000 particles": gm.BootstrapFilter(10_000),
    }
    for density in (0.002, 0.005, 0.02):
        print(f"density {density}: lost; kept, though the gate left out over 1%; time")
        model, calls, lines = gm.problems.turning_aircraft(density), [], []
        runs = [_whole_scans(run, density) for run in range(options.runs)]
        for name, filter in filters.items():
            found = [_through_clutter(filter, model, *run) for run in runs]
            misses, gated, outside = map(np.array, zip(*found, strict=True))
            is_kept = misses[:, -5:].mean(1) < _LOST
            narrow = np.sum(is_kept & (outside.max(1) > 0.01))
            lines.append(f"  {name:20}{np.sum(~is_kept):3} of {len(runs)};{narrow:3}")
            calls.append(_compiled(filter, model, gated[0]))
        for line, seconds in zip(lines, take_turns(calls, 5), strict=True):
            print(f"{line}; {1e3 * seconds:.1f} ms", flush=True)


def _position(x, u):
    return x[::2]


def _report(peer, ours, theirs):
    """Both are functions that return the means."""
    gap = np.abs(np.asarray(ours()) - np.asarray(theirs())).max()
    we, they = take_turns([ours, theirs], 7)
    print(
        f"{they / we:.1f} times the speed of {peer} ({1e3 * we:.2f} ms); means differ by {gap:.0e}"
    )


def _compiled(filter, model, ys, inputs=None):
    run = jax.jit(lambda ys: gm.run_filter(filter, model, ys, inputs, KEY).means)
    return lambda: run(ys)


def imm(options):
    from filterpy.kalman import IMMEstimator, KalmanFilter

    plane, r = gm.problems.turning_aircraft(), 100.0**2 * np.eye(2)
    model = gm.SwitchingModel(
        plane.prior, plane.dynamics, gm.Additive(_position, r), plane.transition
    )
    ys = np.asarray(gm.simulate(model, 500, key=KEY)[1])

    def theirs():
        bank = [KalmanFilter(4, 2) for _ in model.dynamics]
        for one, form in zip(bank, model.dynamics, strict=True):
            one.x, one.P = np.array(model.prior.means[0]), np.array(model.prior.covariances[0])
            one.F, one.Q, one.H, one.R = (
                np.array(form.fn.args[0]),
                np.array(form.noise),
                np.eye(4)[::2],
                r,
            )
        peer = IMMEstimator(bank, np.array(model.initial), np.array(model.transition))
        return [(peer.predict(), peer.update(y), peer.x.copy())[2] for y in ys]

    _report("filterpy's IMM", _compiled(gm.IMM(), model, ys), theirs)


def pda(options):
    from stonesoup.dataassociator.probability import PDA
    from stonesoup.functions import gm_reduce_single
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.array import StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.kalman import KalmanUpdater

    plane, r = gm.problems.turning_aircraft(), 100.0**2 * np.eye(2)
    sensor = gm.Cluttered(gm.Additive(_position, r), 0.9, 1e-6, max_detections=16)
    model = gm.StateSpaceModel(plane.prior, plane.dynamics[0], sensor)
    scans, radar = np.asarray(gm.simulate(model, 100, key=KEY)[1]), LinearGaussian(4, (0, 2), r)
    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(0.1)] * 2)
    updater, start = KalmanUpdater(radar), datetime.datetime(2000, 1, 1)
    associator = PDA(PDAHypothesiser(KalmanPredictor(motion), updater, 1e-6, 0.9, 1 - 1e-12))
    times = [start + datetime.timedelta(seconds=5 * t + 5) for t in range(len(scans))]
    detections = [
        {Detection(y, now, measurement_model=radar) for y in scan if np.isfinite(y).all()}
        for scan, now in zip(scans, times, strict=True)
    ]

    def theirs():
        track = Track(
            GaussianState(
                *(np.array(x[0]) for x in (plane.prior.means, plane.prior.covariances)), start
            )
        )
        for scan, now in zip(detections, times, strict=True):
            guesses = associator.associate({track}, scan, now)[track]
            found = [updater.update(guess) if guess else guess.prediction for guess in guesses]
            means = StateVectors([state.state_vector for state in found])
            weights = np.array([float(guess.probability) for guess in guesses])
            merged = gm_reduce_single(means, np.stack([state.covar for state in found], 2), weights)
            track.append(GaussianState(*merged, now))
        return [np.ravel(state.state_vector) for state in track[1:]]

    _report("Stone Soup's PDA", _compiled(gm.EKF(), model, scans), theirs)


def continuous(options):
    """A pendulum at irregular times. cd-dynamax runs by its defaults, and with our solver."""
    import diffrax
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import cdnlgssm_utils as parts
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm import inference_ekf as peer

    class Given(NamedTuple):
        params: jax.Array

        def f(self, x=None, u=None, t=None):
            return self.params

    class Swing(Given):
        def f(self, x, u=None, t=None):
            return jnp.stack([x[1], -9.81 * jnp.sin(x[0]) - 0.1 * x[1]])

    q, r, h = jnp.diag(jnp.array([1e-4, 0.1])), 0.01 * jnp.eye(1), jnp.eye(1, 2)
    durations = np.r_[0, np.random.default_rng(0).uniform(0.02, 0.3, 499)]
    prior, swing = gm.gaussian([1.0, 0], 0.1), Swing(r)
    model = gm.StateSpaceModel(
        prior, gm.Continuous(swing.f, q, lambda u: u), gm.Additive(lambda x, u: h @ x, r)
    )
    ys = gm.simulate(model, 500, key=KEY, inputs=durations)[1]
    parameters = parts.ParamsCDNLGSSM(
        parts.ParamsLGSSMInitial(Given(prior.mean()), Given(prior.covariance())),
        parts.ParamsCDNLGSSMDynamics(swing, Given(jnp.eye(2)), Given(q), 1.0),
        parts.ParamsCDNLGSSMEmissions(parts.LearnableLinear(h, jnp.zeros(1)), Given(r)),
    )
    matched = {
        "solver": diffrax.Tsit5(),
        "stepsize_controller": diffrax.PIDController(1e-6, 1e-9),
        "dt0": 0.3,
    }
    for name, settings in (("its defaults", {}), ("our solver and tolerances", matched)):
        arguments = (
            jnp.cumsum(durations)[:, None],
            peer.EKFHyperParams(diffeqsolve_settings=settings),
        )
        run = jax.jit(
            lambda ys, a=arguments: (
                peer.extended_kalman_filter(parameters, ys, *a, warn=False).filtered_means
            )
        )
        _report(
            f"cd-dynamax with {name}",
            _compiled(gm.EKF(), model, ys, durations),
            functools.partial(run, ys),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gm.AccuracyWarning)
    run_parts(__doc__, aircraft, clutter, imm, pda, continuous, runs=100)
