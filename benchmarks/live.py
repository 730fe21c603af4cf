"""A live filter on the measured drive: late readings, outliers, speed and memory. In float64."""

import itertools
import time
from pathlib import Path

import jax
import numpy as np
from filterpy.kalman import KalmanFilter
from support.command import run_parts
from support.inertial_logs import DEFAULT_FOLDER, Drive
from support.timing import take_turns

import gmjax as gm

EPOCH = 1.8e9
LATENESS = 20
"""In steps of 10 ms."""


def _velocity(x, u):
    return x["v"]


class Problem:
    """Fixes at 4 Hz and velocities at 2 Hz, of which 2% are outliers of about 20 m or 20 m/s."""

    def __init__(self, folder, seed=0):
        drive = Drive(folder / "drive.npz")
        self.plain = drive.model(drive.prior(0, np.radians(270)))
        stretch = drive.stretch(0, 10_000, lambda t: t >= 0)
        self.inputs, self.truth = stretch.inputs, stretch.withheld
        self.times = EPOCH + drive.dt * np.arange(len(self.truth))
        velocities = np.full((len(drive.log["acc"]), 3), np.nan)
        velocities[drive.rows[::2]] = drive.log["fix_vel"][::2]
        self.clean = {"fix": self.truth, "velocity": velocities[drive.first_row(0) :]}
        self.rng = np.random.default_rng(seed)
        self.is_outlier = {
            name: (self.rng.uniform(size=len(ys)) < 0.02) & ~np.isnan(ys[:, 0])
            for name, ys in self.clean.items()
        }
        self.readings = {
            name: ys + 20 * self.is_outlier[name][:, None] * self.rng.normal(size=ys.shape)
            for name, ys in self.clean.items()
        }

    def model(self, is_gated=True):
        sensors = {"fix": self.plain.observation, "velocity": gm.Additive(_velocity, 0.2**2)}
        if is_gated:
            sensors = {name: gm.Gated(sensor, 0.999) for name, sensor in sensors.items()}
        return gm.StateSpaceModel(self.plain.prior, self.plain.dynamics, sensors)

    def input(self, step):
        return {name: x[step] for name, x in self.inputs.items()}

    def error(self, positions):
        """The horizontal RMS distance from the fixes as they were measured."""
        return np.sqrt(np.nanmean(np.sum((positions - self.truth)[:, :2] ** 2, 1)))

    def run_live(self, live, readings, most_late, uses_stamps=True):
        """The positions as they were known at each step. Readings come 20 or more steps late."""
        arrivals = {}
        for name, ys in readings.items():
            for step in np.flatnonzero(~np.isnan(ys[:, 0])):
                delay = self.rng.integers(LATENESS, most_late + 1)
                arrivals.setdefault(step + delay, []).append((name, step))
        positions = np.empty_like(self.truth)
        for now in range(len(positions) + most_late):
            if now < len(positions):
                live.predict(self.input(now), time=self.times[now])
            for name, step in arrivals.get(now, ()):
                stamp = self.times[step] + self.rng.uniform(-0.004, 0.004)
                live.update(name, readings[name][step], time=stamp if uses_stamps else None)
            if now < len(positions):
                positions[now] = live.mean["p"]
        return positions


def accuracy(options):
    problem = Problem(options.data)

    def batch(label, readings, is_gated):
        model = problem.model(is_gated)
        result = gm.run_filter(gm.EKF(), model, readings, problem.inputs, save="variances")
        print(f"  {label:44}{problem.error(result.means['p']):7.3f} m", flush=True)
        return result

    def live(label, readings, is_gated, **timing):
        online = gm.OnlineFilter(gm.EKF(), problem.model(is_gated), problem.input(0))
        error = problem.error(problem.run_live(online, readings, **timing))
        print(f"  {label:44}{error:7.3f} m", flush=True)
        return online

    print("horizontal RMS distance from the clean fixes")
    batch("on time, clean", problem.clean, False)
    batch("on time, outliers", problem.readings, False)
    gated = batch("on time, outliers, gated", problem.readings, True)
    live(
        "200 ms late, clean, used on arrival", problem.clean, False, most_late=20, uses_stamps=False
    )
    live("200 ms late, outliers, gated", problem.readings, True, most_late=20)
    online = live("200 to 800 ms late, outliers, gated", problem.readings, True, most_late=80)
    for name, is_outlier in problem.is_outlier.items():
        rejected, count = (
            np.asarray(gated.rejected[name]),
            np.sum(~np.isnan(problem.clean[name][:, 0])),
        )
        print(
            f"{name}: rejected {np.sum(rejected & is_outlier)} of {is_outlier.sum()} outliers and "
            f"{np.sum(rejected & ~is_outlier)} of {count - is_outlier.sum()} others; "
            f"reopened {gated.reopened[name].sum()} times"
        )
    kept = {k: np.where(gated.rejected[k][:, None], np.nan, x) for k, x in problem.readings.items()}
    expected = batch("on time, the accepted readings, without gates", kept, False).means["p"][-1]
    print(f"the live filter ends {np.abs(online.mean['p'] - expected).max():.1g} m from that")
    data = problem.model(), problem.readings, problem.inputs
    lagged = gm.run_smoother(gm.EKF(), *data, save="variances", lag=25)
    print(f"smoothed with a lag of 25 steps: {problem.error(lagged.means['p']):.3f} m")


def _microseconds(calls, count, repeats):
    def repeated(call):
        def run():
            for _ in range(count):
                call()

        return run

    return 1e6 * np.array(take_turns(list(map(repeated, calls)), repeats)) / count


def _four_states():
    """The same Kalman filter in filterpy and here."""
    transition = np.eye(4) + 0.1 * np.eye(4, k=2)
    theirs = KalmanFilter(4, 2)
    theirs.F, theirs.H = transition, np.eye(2, 4)
    dynamics = gm.Additive(lambda x, u: transition @ x, np.eye(4))
    sensor = gm.Additive(lambda x, u: x[:2], np.eye(2))
    return theirs, gm.StateSpaceModel(gm.gaussian(np.zeros(4), 1), dynamics, sensor)


def speed(options):
    problem, filter = Problem(options.data), gm.EKF()
    start = time.perf_counter()
    live = gm.OnlineFilter(filter, problem.model(), problem.input(0))
    print(
        f"making the filter of 15 states and two gated sensors: {time.perf_counter() - start:.1f} s"
    )
    u, clock, state = problem.input(0), itertools.count(), filter.init(problem.plain)
    leaves, structure = jax.tree.flatten(state)

    @jax.jit
    def compiled(leaves, u):
        state = filter.predict(problem.plain, structure.unflatten(leaves), u, throw=False)
        return jax.tree.leaves(state), state.density.mean()["p"]

    def bare():
        return np.asarray(compiled(leaves, u)[1])

    def plain():
        return np.asarray(filter.predict(problem.plain, state, u).density.mean()["p"])

    def tick():
        live.predict(u, time=next(clock))
        return live.mean["p"]

    def with_late_fixes():
        # Each replay then has one fix in it, and only those calls are timed.
        seconds = 0.0
        for _ in range(10):
            for _ in range(24):
                tick()
            now = next(clock)
            live.predict(u, time=now)
            position = live.mean["p"] - 0.01 * LATENESS * live.mean["v"]
            start = time.perf_counter()
            live.update("fix", position, time=now - LATENESS)
            seconds += time.perf_counter() - start
        late.append(1e5 * seconds)

    late = []
    calls = [bare, plain, tick]
    times = []
    for _ in range(options.repeats):
        times.append(_microseconds(calls, 200, 1))
        with_late_fixes()
    bare_time, plain_time, tick_time = np.median(times, 0)
    print(f"a bare jit of the prediction: {bare_time:.0f} µs; `predict`: {plain_time:.0f} µs")
    print(f"a tick: {tick_time:.0f} µs, or {tick_time / bare_time:.2f} of the bare jit")
    print(f"a late fix: {np.median(late):.0f} µs, or {np.median(late) / tick_time:.1f} ticks")

    theirs, model = _four_states()
    small, y = gm.OnlineFilter(filter, model), np.ones(2)
    steps = [lambda x=x: (x.predict(), x.update(y)) for x in (theirs, small)]
    filterpy, ours = _microseconds(steps, 2000, options.repeats)
    print(
        f"four states: {ours:.1f} µs; filterpy {filterpy:.1f} µs; a ratio of {ours / filterpy:.2f}"
    )


def endurance(options):
    """The drive over and over would make the car jump, so this has four states. For Linux."""
    _, model = _four_states()
    gated = gm.StateSpaceModel(model.prior, model.dynamics, gm.Gated(model.observation, 0.999))
    live, rng, compilations = gm.OnlineFilter(gm.EKF(), gated), np.random.default_rng(0), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "compile" in event else None
    )
    forms = itertools.cycle([np.asarray, list, tuple, np.float32])
    for step in range(options.messages // 2):
        live.predict(time=EPOCH + 0.01 * step)
        y = rng.standard_cauchy(2) * (np.inf if step % 997 == 0 else 1)
        live.update(next(forms)(y), time=EPOCH + 0.01 * (step - rng.uniform(-3, 110)))
        if (step + 1) % (options.messages // 10) == 0:
            status = Path("/proc/self/status").read_text()
            resident = int(status.split("VmRSS:")[1].split()[0]) / 1024
            print(
                f"{2 * step + 2:9,} messages: {resident:.1f} MB; {len(compilations)} compilations"
            )
    assert np.isfinite(live.mean).all()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(
        __doc__, endurance, accuracy, speed, data=DEFAULT_FOLDER, repeats=21, messages=1_000_000
    )
