"""Many targets: crossing, Stone Soup, drawn scenes, a thousand at once, a radar, learning."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from support import plain_pmb
from support.command import run_parts
from support.timing import compile_and_time, peak_memory, take_turns

import gmjax as gm

jax.config.update("jax_enable_x64", True)


def _squares(estimates, states):
    return np.asarray(gm.gospa(estimates[..., :2], states[..., :2], 10.0)) ** 2


def _reported(found, size=32):
    rows = np.full((len(found), size, 4), np.nan)
    for row, (weights, means, _) in zip(rows, found, strict=True):
        row[: np.sum(weights > 0.4)] = means[weights > 0.4]
    return rows


def _root_mean(squares):
    root = np.mean(squares) ** 0.5
    return f"{root:.2f} ± {np.std(squares, ddof=1) / len(squares) ** 0.5 / 2 / root:.2f}"


def _compiled(tracker, model, scans):
    run, seconds = compile_and_time(lambda y: gm.run_tracker(tracker, model, y, throw=False), scans)
    return lambda scans=scans: jax.block_until_ready(run(scans)), seconds


def crossing(options):
    scenes = [gm.problems.crossing_targets(seed) for seed in range(options.runs)]
    model, plain = scenes[0][0], plain_pmb.Linear.of(scenes[0][0])
    scans = [np.asarray(scene[2]) for scene in scenes]
    runs = {"NumPy": (lambda y: plain_pmb.run(plain, y), 0)}
    trackers = {"PMB": gm.PMB(), "no exchange": gm.PMB(exchange=False), "PHD": gm.PHD()}
    for name, tracker in trackers.items():
        runs[name] = _compiled(tracker, model, scans[0])
    calls = [lambda run=run: [run(y) for y in scans[:10]] for run, _ in runs.values()]
    for (name, (run, first)), seconds in zip(runs.items(), take_turns(calls, 7), strict=True):
        found = [_reported(run(y)) if name == "NumPy" else run(y).estimates(0.4) for y in scans]
        squares = [_squares(x, scene[1]).mean() for x, scene in zip(found, scenes, strict=True)]
        print(
            f"{name:20} GOSPA {_root_mean(squares)} ({np.mean(squares) ** 0.5:.4f}), worst "
            f"{max(squares) ** 0.5:.2f}; {100 * seconds:.1f} ms; compiled in {first:.0f} s",
            flush=True,
        )


def peers(options):
    from support import stone_soup

    model, states, scans = gm.problems.crossing_targets()
    plain, states, scans = plain_pmb.Linear.of(model), np.asarray(states), np.asarray(scans)
    for name, tracker, peer in (
        ("GM-PHD", gm.PHD(), lambda: stone_soup.phd(plain, scans)),
        ("JPDA", gm.PMB(), lambda: stone_soup.jpda(plain, scans, states[0])),
    ):
        ours, theirs = take_turns([_compiled(tracker, model, scans)[0], peer], 3)
        print(f"{name}: {theirs:.2f} s, {theirs / ours:.0f} times ours", flush=True)
    found = (
        _reported(stone_soup.phd(plain, scans)),
        gm.run_tracker(gm.PHD(), model, scans).estimates(0.4),
    )
    print(
        "GOSPA of its PHD, and of ours:",
        *(f"{_squares(x, states).mean() ** 0.5:.2f}" for x in found),
    )


def _coast(x, u):
    return jnp.concatenate([x[:2] + x[2:], x[2:]])


def _position(x, u):
    return x[:2]


def _acceleration(intensity):
    return intensity * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))


def _square(
    side, targets, false, detection=0.9, intensity=0.02, survival=0.99, unit=1.0, places=None
):
    """About so many targets at any time. `unit` is the sensor's standard deviation."""
    births = gm.gaussian([side / 2, side / 2, 0, 0], np.square([side / 4, side / 4, unit, unit]))
    sensor, region = gm.Additive(_position, unit**2 * np.eye(2)), [(0, side)] * 2
    return gm.MultiTargetModel(
        gm.Additive(_coast, _acceleration(unit**2 * intensity)),
        gm.Cluttered(sensor, detection, false / side**2, region=region, max_detections=places),
        gm.Poisson(targets * (1 - survival), births),
        survival,
        gm.Poisson(targets, births),
    )


def drawn(options):
    """Scenes that had no part in choosing the defaults."""
    rng, ratios, crowded = np.random.default_rng(0), [], 0
    for seed in range(options.runs):
        unit, targets, false = 10 ** rng.uniform([-0.3, 0.3, -0.5], [0.7, 1, 1])
        detection, intensity = rng.uniform(0.6, 0.99), 10 ** rng.uniform(-3, -1)
        model = _square(100, targets, false, detection, intensity, 0.97, unit, 32)
        states, scans = gm.simulate(model, 50, key=jax.random.key(seed), max_targets=32)
        states, scans = np.asarray(states), np.asarray(scans)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gm.AccuracyWarning)
            found = [gm.run_tracker(x, model, scans) for x in (gm.PMB(64), gm.PHD(200))]
        crowded += found[0].crowded.any()
        plain = _reported(plain_pmb.run(plain_pmb.Linear.of(model), scans))
        estimates = *(x.estimates(0.4) for x in found), plain
        squares = np.array([_squares(x / unit, states / unit).mean() for x in estimates])
        ratios.append(np.sqrt(squares[:2] / squares[2]) if squares[2] else [1, 1])
    print("GOSPA over the plain PMB's, for PMB(64) and PHD(200): best, median, worst")
    print(np.quantile(ratios, [0, 0.5, 1], 0).T.round(3), f"{crowded} runs of the PMB were crowded")


def _crowd(targets, steps=20):
    """At one density of targets and of clutter, with two detections for each target."""
    model = _square(150 * targets**0.5, targets, 1.1 * targets)
    states, scans = map(np.asarray, gm.simulate(model, steps, key=jax.random.key(0)))
    return model, states, scans[:, : np.max(np.sum(~np.isnan(scans[..., 0]), 1))]


def scaling(options):
    crowds, runs = {targets: _crowd(targets) for targets in (100, 300, 1000, 3000)}, []
    for targets, (model, _, scans) in crowds.items():
        runs.append(_compiled(gm.PMB(4 * targets), model, scans))
    times = take_turns([run for run, _ in runs], 5)
    for (targets, (_, states, scans)), (run, first), seconds in zip(
        crowds.items(), runs, times, strict=True
    ):
        result = run()
        print(
            f"{targets} targets, {scans.shape[1]} places: {50 * seconds:.1f} ms a scan; "
            f"compiled in {first:.0f} s; at last {np.sum(result.existence[-1] > 0.5)} tracks for "
            f"{np.sum(~np.isnan(states[-1, :, 0]))}; crowded {result.crowded.any()}",
            flush=True,
        )
    program = "import targets\nm, _, y = targets._crowd(1000)\ngm.run_tracker(gm.PMB(4000), m, y)"
    print(f"with 1,000 targets the process peaks at {peak_memory(program):.2f} GB")


def _polar(turn, x, u):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(turn * x[1], turn * x[0])])


def radar(options):
    """Targets cross the negative x axis. For a radar that is turned round, that is no seam."""
    births = gm.gaussian(np.zeros(4), [100.0**2, 100**2, 4, 4])
    for turn in (1.0, -1.0):
        sensor = gm.Additive(Partial(_polar, jnp.array(turn)), [1.0, 1e-4], angles=[1])
        sensor = gm.Cluttered(sensor, 0.9, 10 / (600 * np.pi), region=[(0, 300), (-np.pi, np.pi)])
        motion = gm.Additive(_coast, _acceleration(0.02))
        model = gm.MultiTargetModel(
            motion, sensor, gm.Poisson(0.01, births), 0.995, gm.Poisson(3, births)
        )
        kept, squares = [], []
        for seed in range(options.runs):
            rng = np.random.default_rng(seed)
            speeds = rng.uniform(-2, 2, (3, 2))
            places = [[-70, 0], [-140, 0], [-210, 0]] + np.arange(-20, 21)[:, None, None] * speeds
            seen = np.stack([np.hypot(*places.T), np.arctan2(*places.T[::-1])]).T
            seen += rng.normal(size=seen.shape) * [1, 0.01]
            seen[rng.random((41, 3)) > 0.9] = np.nan
            scans = np.concatenate([seen, rng.uniform([0, -np.pi], [300, np.pi], (41, 10, 2))], 1)
            scans[..., 1] = (scans[..., 1] + np.pi * (1 + (turn < 0))) % (2 * np.pi) - np.pi
            result = gm.run_tracker(gm.PMB(48), model, scans)
            existence, labels, means = map(
                np.asarray, (result.existence, result.labels, result.means)
            )
            gaps = np.linalg.norm(means[:, None, :, :2] - places[:, :, None], axis=3)
            near = existence[:, None] * (gaps < 10)
            owners = np.take_along_axis(labels, np.argmax(near, 2), 1)
            kept.append((owners[12] == owners[28]) & np.all(near[[12, 28]].max(2) > 0.5, 0))
            squares.append(_squares(result.estimates(), places).mean())
        print(f"{turn}: {np.sum(kept)} of {np.size(kept)} labels kept; GOSPA {_root_mean(squares)}")


def learning(options):
    def build(p):
        return _square(300, 4, p["false"], p["detection"])

    kinds, errors = {"false": "positive", "detection": "share"}, []
    for seed in range(10):
        truth = {"false": 10.0, "detection": 0.9}
        scans = np.asarray(gm.simulate(build(truth), 500, key=jax.random.key(seed))[1])
        began, start = time.perf_counter(), {"false": 3.0, "detection": 0.6}
        fit = gm.fit_model(gm.PMB(48), build, start, scans, constraints=kinds)
        errors.append([fit.value[name] / x - 1 for name, x in truth.items()])
        print(f"{fit}; {time.perf_counter() - began:.0f} s", flush=True)
    print(f"the worst relative errors of {list(truth)}: {np.abs(errors).max(0).round(3)}")


if __name__ == "__main__":
    run_parts(__doc__, crossing, peers, drawn, scaling, radar, learning, runs=100)
