"""Attitude and inertial navigation on measured logs, and a rotation with two modes. In float64."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from support.command import run_parts
from support.inertial_logs import DEFAULT_FOLDER, FIX_VARIANCE, NOISE_DENSITIES, AttitudeLog, Drive
from support.timing import take_turns

import gmjax as gm

START_HEADING = np.radians(270)


def attitude(options):
    print("RMSE of the whole rotation, in degrees")
    for name in ("broad_slow", "broad_fast"):
        log = AttitudeLog(options.data / f"{name}.npz")
        print(f"{name}: NumPy {log.rmse(log.numpy_ekf()):.3f}", end="")
        for filter, dtype in (
            (gm.EKF(), np.float64),
            (gm.UKF(), np.float64),
            (gm.EKF(), np.float32),
        ):
            rotations = gm.run_filter(filter, *log.problem(dtype)).means["R"]
            label = f"{type(filter).__name__} in {rotations.quaternion.dtype}"
            print(f"; {label} {log.rmse(rotations.as_matrix()):.3f}", end="")
        lengths = np.linalg.norm(np.asarray(rotations.quaternion, float), axis=1)
        print(f", with lengths within {np.abs(lengths - 1).max():.1g} of 1", flush=True)


def outages(options):
    print("horizontal RMS error at the withheld fixes; log-likelihood")
    drive = Drive(options.data / "drive.npz")
    prior, stretch = drive.prior(0, START_HEADING), drive.with_outages()
    positions, log_likelihood = drive.numpy_ekf(prior, stretch)
    print(f"  NumPy {stretch.error(positions):.3f} m; {log_likelihood:.1f}")
    data = drive.model(prior), stretch.fixes, stretch.inputs
    for filter in (gm.EKF(), gm.UKF()):
        result = gm.run_filter(filter, *data, save="variances")
        error = stretch.error(result.means["p"])
        print(f"  {type(filter).__name__} {error:.3f} m; {result.log_likelihood:.1f}", flush=True)
    smoothed = gm.run_smoother(gm.EKF(), *data, save="variances")
    print(f"  EKF, smoothed {stretch.error(smoothed.means['p']):.3f} m")


def speed(options):
    drive = Drive(options.data / "drive.npz")
    prior, stretch = drive.prior(0, START_HEADING), drive.stretch(0, 100, lambda t: t < 0)
    model = drive.model(prior)

    def ours():
        return gm.run_filter(gm.EKF(), model, stretch.fixes, stretch.inputs, save="variances").means

    start = time.perf_counter()
    ours()
    first = time.perf_counter() - start
    seconds = take_turns([ours, lambda: drive.numpy_ekf(prior, stretch)], 7)
    gmjax, numpy = 1e6 * np.array(seconds) / len(stretch.fixes)
    print(f"a step of the 15-state EKF: {gmjax:.1f} µs, after a first call of {first:.1f} s;")
    print(f"  NumPy {numpy:.1f} µs, which is {numpy / gmjax:.2f} times as long")


def _headings(rotations):
    return np.asarray(rotations.as_euler("ZYX"))[..., 0]


def heading(options):
    """A run fails if its heading at 40 s is over 10° from that of an EKF on the whole log."""
    drive = Drive(options.data / "drive.npz")
    whole = drive.stretch(0, 10_000, lambda t: t < 0)
    model = drive.model(drive.prior(0, START_HEADING))
    result = gm.run_filter(gm.EKF(), model, whole.fixes, whole.inputs, save="variances")
    reference = _headings(result.means["R"])

    def even(second, angle):
        return gm.with_unknown_heading(drive.prior(second, angle), "R", 8)

    def wide(second, angle):
        return drive.prior(second, angle, np.pi / 3**0.5)

    cases = {
        "known": (gm.EKF(), drive.prior, [0]),
        "EKF": (gm.EKF(), wide, np.arange(12) * 30 + 15),
        "UKF": (gm.UKF(), wide, np.arange(12) * 30 + 15),
        "GSF": (gm.GSF(8), even, np.arange(4) * 101.25 + 22.5),
        "recursive": (gm.RecursiveAGSF(8), even, np.arange(4) * 101.25 + 22.5),
        "wide": (gm.RecursiveAGSF(32), wide, np.arange(4) * 90 + 45),
    }
    print("failures; of those, flagged; median time to settle; mean error in the outage; a run")
    for name in options.cases.split(",") if options.cases else cases:
        filter, make_prior, offsets = cases[name]
        rows = []
        for second in (60, 130, 200, 270, 340, 410):
            stretch = drive.stretch(second, 50, lambda t: t > 40)
            first = drive.first_row(second) - drive.first_row(0)
            truth = reference[first : first + 40 * drive.rate]
            for offset in offsets:
                model = drive.model(make_prior(second, truth[0] + np.radians(offset)))
                start = time.perf_counter()
                result = gm.run_filter(filter, model, stretch.fixes, stretch.inputs, throw=False)
                errors = _headings(result.means["R"])[: len(truth)] - truth
                seconds = time.perf_counter() - start
                is_off = ~(np.cos(errors) > np.cos(np.radians(10)))
                settled = np.flatnonzero(np.r_[True, is_off])[-1] * drive.dt
                error = stretch.error(result.means["p"])
                rows.append((is_off[-1], is_off[-1] & result.inaccurate, settled, error, seconds))
        failed, flagged, settled, errors, seconds = np.array(rows).T
        print(
            f"  {name:10}{failed.sum():3.0f} of {len(rows)};{flagged.sum():3.0f};"
            f"{np.median(settled):5.1f} s;{errors.mean():6.2f} m;{np.median(seconds):6.2f} s",
            flush=True,
        )


def learning(options):
    """Fit the noises on the first half, in several ways, and score the second half's outages."""
    drive = Drive(options.data / "drive.npz")
    prior, stretch = drive.prior(0, START_HEADING), drive.with_outages()
    half = len(stretch.fixes) // 2
    initial = {name: x for name, x in NOISE_DENSITIES.items() if x} | {"fix": FIX_VARIANCE}
    schedules = {
        "outages": stretch,
        "each second": drive.stretch(0, 10_000, lambda t: t < 0),
        "every fifth": drive.stretch(0, 10_000, lambda t: t % 5 > 0),
    }

    def build(values):
        densities = {name: values.get(name, 0.0) for name in NOISE_DENSITIES}
        return drive.model(prior, densities, values["fix"])

    def score(label, values):
        data = build(values), stretch.fixes, stretch.inputs
        result = gm.run_filter(gm.EKF(), *data, save="variances")
        error = stretch._replace(withheld=stretch.withheld[half:]).error(result.means["p"][half:])
        log_likelihood = result.log_likelihoods[half:].sum()
        print(f"{label}: {error:.2f} m; log-likelihood {log_likelihood:.1f}")
        print("  standard deviations:", {k: f"{x**0.5:.2g}" for k, x in values.items()}, flush=True)

    score("hand-set", initial)
    for name in options.cases.split(",") if options.cases else schedules:
        inputs, fixes, _ = jax.tree.map(lambda x: x[:half], schedules[name])
        fit = gm.fit_model(gm.EKF(), build, initial, fixes, inputs, constraints="positive")
        score(f"learnt from {name} (converged: {fit.converged})", fit.value)


def _tumble(rotation, rate):
    return rotation @ gm.SO3.exp(rate)


def _gravity_and_axis(rotation, rate):
    """Gravity, and a line that has no direction. Half a turn about the vertical changes neither."""
    up, line = (rotation.inverse() @ jnp.eye(3)[i] for i in (2, 0))
    return jnp.concatenate([up, line * jnp.roll(line, 1), line[:2] ** 2])


def two_modes(options):
    """The excess error is that of the mean rotation matrix, which two far modes leave defined."""
    prior = gm.gaussian(gm.SO3.identity(), np.array([0.2, 0.2, 1.2]) ** 2)
    sensor = gm.Additive(_gravity_and_axis, 0.2**2)
    model = gm.StateSpaceModel(prior, gm.Additive(_tumble, 0.05**2), sensor)
    steps = 20

    @jax.jit
    def moments(densities):
        def of(density):
            if isinstance(density, gm.DiracMixture):
                weights, points = density.weights, density.points
            else:
                weights, points = jnp.full(2**17, 2.0**-17), density.sample(2**17, key=key)
            matrices = points.as_matrix().reshape(-1, 9)
            mean = weights @ matrices
            return mean, 3 - mean @ mean

        key = jax.random.key(0)
        return jax.lax.map(of, densities)

    filters = {
        "UKF()": gm.UKF(),
        "RecursiveAGSF(32)": gm.RecursiveAGSF(32),
        "RecursiveAGSF(64)": gm.RecursiveAGSF(64),
        "BootstrapFilter(10_000)": gm.BootstrapFilter(10_000),
        "BootstrapFilter(500_000)": gm.BootstrapFilter(500_000),
    }
    errors, variances = {label: [] for label in filters}, []
    for run in range(options.runs):
        key = jax.random.key(run)
        rates = 0.3 * jax.random.normal(jax.random.fold_in(key, 1), (steps, 3))
        _, ys = gm.simulate(model, steps, key=key, inputs=rates)

        def posterior(filter, ys=ys, rates=rates, key=key):
            return moments(gm.run_filter(filter, model, ys, rates, key, save="densities").densities)

        exact, variance = posterior(gm.BootstrapFilter(1_000_000))
        variances.append(variance.mean())
        for label, filter in filters.items():
            errors[label].append(jnp.sum((posterior(filter)[0] - exact) ** 2) / variance.sum())
    print("the posterior's variance in each run; 2 for equal modes:", np.round(variances, 2))
    for label, values in errors.items():
        print(f"  {label:26}excess error: median {np.median(values):.2g}, worst {max(values):.2g}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gm.AccuracyWarning)
    parts = attitude, outages, speed, heading, learning, two_modes
    run_parts(__doc__, *parts, data=DEFAULT_FOLDER, cases="", runs=12)
