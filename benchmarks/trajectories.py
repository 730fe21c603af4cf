"""Whole trajectories of aircraft under three radars, beside Stone Soup's. In float64."""

import time

import jax
import numpy as np
from support import air_traffic
from support.command import run_parts
from support.timing import take_turns

import gmjax as gm

TRACKER = gm.PMB(128)
OURS = {"intensity": 30.0, "survival": 0.999}
THEIRS = {"intensity": 60.0, "gate": 4.0, "min_points": 4, "patience": 35, "tentative_patience": 21}
"""Both were chosen on scenes that `accuracy` does not use. `tuning` shows their neighbours."""


def _ours(scene, **settings):
    model = air_traffic.model(**settings)
    runs = (gm.run_tracker, gm.smooth_tracks)
    results = (run(TRACKER, model, scene.scans, max_detections=96) for run in runs)
    return [air_traffic.score_result(scene, result) for result in results]


def _theirs(scene, **settings):
    from support import stone_soup_radars

    return [air_traffic.score(scene, *rows) for rows in stone_soup_radars.track(scene, **settings)]


def _show(label, scores):
    gospa, breaks, false_tracks = np.array(scores).T
    print(
        f"  {label:24}GOSPA {np.mean(gospa**2) ** 0.5:5.0f} m; {breaks.sum():3.0f} breaks; "
        f"{false_tracks.sum():3.0f} false tracks; each scene {np.round(gospa)}",
        flush=True,
    )


def accuracy(options):
    scenes = [air_traffic.scene(seed, options.steps) for seed in range(options.scenes)]
    counts = [np.sum(~np.isnan(scene.truths()[..., 0]), 1).mean() for scene in scenes]
    print(f"{np.mean(counts):.0f} aircraft within reach")
    for name, run, settings in (("gmjax", _ours, OURS), ("Stone Soup", _theirs, THEIRS)):
        if options.side in ("", name):
            start = time.perf_counter()
            filtered, smoothed = zip(*(run(scene, **settings) for scene in scenes), strict=True)
            _show(name, filtered)
            _show("smoothed", smoothed)
            print(f"  {time.perf_counter() - start:.0f} s in all")
    _show("oracle", [air_traffic.oracle(scene, air_traffic.model(**OURS)) for scene in scenes])


def tuning(options):
    """Each setting in turn is moved both ways from the chosen one."""
    scene = air_traffic.scene(100, options.steps // 2)
    ours = {"intensity": [15.0, 60.0], "survival": [0.997, 0.9997]}
    theirs = {
        "intensity": [30.0, 120.0],
        "gate": [3.2, 5.0],
        "min_points": [3, 5],
        "patience": [25, 45],
        "tentative_patience": [11, 31],
    }
    sides = {"gmjax": (_ours, OURS, ours), "Stone Soup": (_theirs, THEIRS, theirs)}
    for run, chosen, others in map(sides.get, [options.side] if options.side else sides):
        for change in [{}, *({key: x} for key, values in others.items() for x in values)]:
            filtered, smoothed = run(scene, **chosen | change)
            print(change, np.round(filtered), "smoothed", np.round(smoothed), flush=True)


def speed(options):
    scans = air_traffic.scene(0, options.steps).scans
    one, many = (air_traffic.model(**OURS, num_births=count) for count in (1, 33))
    cases = (gm.run_tracker, one), (gm.smooth_tracks, one), (gm.run_tracker, many)
    calls = [lambda x=x: x[0](TRACKER, x[1], scans, max_detections=96) for x in cases]
    first = take_turns(calls, 1)
    seconds = take_turns(calls, 5)
    for label, a, b in zip(
        ("run_tracker", "smooth_tracks", "33 births"), first, seconds, strict=True
    ):
        print(f"{label:14}{b:5.2f} s, or {b / seconds[0]:.2f} of the first; first call {a:.0f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run_parts(__doc__, accuracy, speed, tuning, scenes=3, steps=360, side="")
