"""Aircraft that turn, enter and leave under three staggered radars, and the scores of their tracks.

The aircraft are not drawn from the tracker's model: they fly straight legs with turns between them.
Lengths are in metres, and a state is (east, north, and their velocities).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy.optimize import linear_sum_assignment

import gmjax as gm

RADARS = {"east": (90e3, -50e3), "north": (0.0, 100e3), "west": (-90e3, -50e3)}
REACH, STDS, DETECTION, NUM_FALSE = 170e3, np.array([50, np.radians(0.15)]), 0.85, 20
STEP = 10 / 3
"""Each radar turns once in 10 s, and one of them reports in each step."""
RADIUS, CUTOFF = 200e3, 2000.0
CLUTTER = NUM_FALSE / (REACH * 2 * np.pi)


class Scene(NamedTuple):
    """The true states (T, aircraft, 4), and the aircraft behind each detection, or −1."""

    states: np.ndarray
    scans: dict
    origins: dict

    def truths(self):
        """The positions of the aircraft that some radar reaches."""
        places = self.states[..., :2]
        ranges = [np.linalg.norm(places - radar, axis=-1) for radar in RADARS.values()]
        return np.where((np.min(ranges, 0) < REACH)[..., None], places, np.nan)


def _flight(rng, num_steps, is_under_way):
    """Three in four come from outside, and the others take off. Some land."""
    bearing = rng.uniform(-np.pi, np.pi)
    is_inside = is_under_way or rng.random() < 0.25
    radius = RADIUS * rng.random() ** 0.5 if is_inside else 280e3
    place = radius * np.array([np.cos(bearing), np.sin(bearing)])
    heading = rng.uniform(-np.pi, np.pi) if is_inside else bearing + np.pi + rng.normal(0, 0.3)
    speed, rate, states = rng.uniform(120, 250), 0.0, np.full((num_steps, 4), np.nan)
    for t in range(min(num_steps, int(rng.exponential(3000 / STEP)) + 30)):
        if rng.random() < STEP / (30 if rate else 300):
            rate = 0.0 if rate else np.radians(rng.uniform(0.5, 2)) * rng.choice([-1, 1])
        heading += rate * STEP
        velocity = speed * np.array([np.cos(heading), np.sin(heading)])
        place = place + STEP * velocity
        states[t] = *place, *velocity
    return states


def scene(seed, num_steps=540):
    rng, flights = np.random.default_rng(seed), []
    starts = [-200] * 35 + list(rng.integers(-200, num_steps, rng.poisson(0.1 * (num_steps + 200))))
    for i, start in enumerate(starts):
        flight = _flight(rng, num_steps - start, i < 35)[max(-start, 0) :]
        flights.append(np.vstack([np.full((max(start, 0), 4), np.nan), flight]))
    states = np.stack(flights, 1)
    scans, origins = ({name: [None] * num_steps for name in RADARS} for _ in range(2))
    for t, now in enumerate(states):
        name = list(RADARS)[t % 3]
        east, north = (now[:, :2] - RADARS[name]).T
        exact = np.column_stack([np.hypot(east, north), np.arctan2(north, east)])
        seen = np.flatnonzero((exact[:, 0] < REACH) & (rng.random(len(now)) < DETECTION))
        clutter = rng.uniform([0, -np.pi], [REACH, np.pi], (rng.poisson(NUM_FALSE), 2))
        scans[name][t] = np.vstack([exact[seen] + STDS * rng.normal(size=(len(seen), 2)), clutter])
        origins[name][t] = np.r_[seen, np.full(len(clutter), -1)]
    return Scene(states, scans, origins)


def fly(x, u):
    return jnp.concatenate([x[:2] + STEP * x[2:], x[2:]])


def process_noise(intensity):
    return intensity * np.kron([[STEP**3 / 3, STEP**2 / 2], [STEP**2 / 2, STEP]], np.eye(2))


def _polar(radar, x, u):
    east, north = x[:2] - radar
    return jnp.stack([jnp.hypot(east, north), jnp.arctan2(north, east)])


def _detection(radar, x, u):
    return DETECTION * jax.nn.sigmoid((REACH - jnp.linalg.norm(x[:2] - radar)) / 300)


def _survival(probability, x, u):
    """An aircraft that no radar reaches any more is no longer of interest."""
    nearest = jnp.min(jnp.linalg.norm(x[None, :2] - np.array(list(RADARS.values())), axis=1))
    return probability * jax.nn.sigmoid((REACH + 1000 - nearest) / 100)


def radar(name):
    return gm.Additive(Partial(_polar, np.array(RADARS[name])), STDS**2, angles=[1])


def births(count):
    """One Gaussian over the whole area; or one in the middle, and rings of 10 and 22 around it."""
    if count == 1:
        return gm.gaussian(np.zeros(4), np.array([140e3, 140e3, 140, 140]) ** 2)
    rings = [
        r * np.exp(2j * np.pi * np.arange(n) / n) for r, n in ((0, 1), (100e3, 10), (200e3, 22))
    ]
    places = np.concatenate(rings)
    means = np.column_stack([places.real, places.imag, np.zeros((count, 2))])
    covariance = np.diag(np.array([45e3, 45e3, 140, 140]) ** 2)
    return gm.GaussianMixture(np.ones(count), means, np.tile(covariance, (count, 1, 1)))


def model(intensity=40.0, survival=0.995, birth_rate=0.1, num_births=1):
    region = [(0, REACH), (-np.pi, np.pi)]
    sensors = {
        name: gm.Cluttered(
            radar(name), Partial(_detection, np.array(place)), CLUTTER, region=region
        )
        for name, place in RADARS.items()
    }
    dynamics, density = gm.Additive(fly, process_noise(intensity)), births(num_births)
    birth, initial = gm.Poisson(birth_rate, density), gm.Poisson(40, density)
    return gm.MultiTargetModel(
        dynamics, sensors, birth, Partial(_survival, np.array(survival)), initial
    )


class Scores(NamedTuple):
    """The RMS GOSPA; and how many breaks and false tracks there are.

    At a break, an aircraft's track is interrupted or changes its label. A false track is matched
    with no aircraft in most of its steps.
    """

    gospa: float
    breaks: int
    false_tracks: int


def score(scene, steps, labels, places):
    """Score the rows of a table of tracks.

    As in the CLEAR MOT metrics, a pair stays matched while it is within the cutoff.
    """
    truths, is_matched = scene.truths(), np.zeros(len(steps), bool)
    last_label, last_step, breaks = *np.full((2, truths.shape[1]), -1), 0
    for t, truth in enumerate(truths):
        rows = np.flatnonzero(steps == t)
        distances = np.nan_to_num(np.linalg.norm(places[rows, None] - truth, axis=-1), nan=np.inf)
        costs = np.where(labels[rows, None] == last_label, -CUTOFF, distances)
        pairs = linear_sum_assignment(np.where(distances < CUTOFF, costs, 10 * CUTOFF))
        for i, j in zip(*pairs, strict=True):
            if distances[i, j] < CUTOFF:
                goes_on = (last_label[j], last_step[j]) == (labels[rows[i]], t - 1)
                # One that left the radars' reach and came back is a new aircraft.
                breaks += last_step[j] >= 0 and not goes_on
                last_label[j], last_step[j], is_matched[rows[i]] = labels[rows[i]], t, True
        last_step[np.isnan(truth[:, 0])] = -1
    false_tracks = sum(is_matched[labels == label].mean() < 0.5 for label in np.unique(labels))
    sets = [places[steps == t] for t in range(len(truths))]
    gospa = np.sqrt(np.mean(np.asarray(gm.gospa(sets, truths, CUTOFF)) ** 2))
    return Scores(float(gospa), int(breaks), int(false_tracks))


def score_result(scene, result):
    table = result.table()
    places = np.column_stack([table["mean_0"], table["mean_1"]])
    return score(scene, table["step"], table["label"], places)


def oracle(scene, model):
    """The scores of an extended Kalman smoother for each aircraft, given its own detections."""
    truths = scene.truths()
    num_steps, count, _ = truths.shape
    readings = {name: np.full((count, num_steps, 2), np.nan) for name in RADARS}
    for name, scans in scene.scans.items():
        for t in range(list(RADARS).index(name), num_steps, 3):
            origins = scene.origins[name][t]
            readings[name][origins[origins >= 0], t] = scans[t][origins >= 0]
    sensors, rows = {name: radar(name) for name in RADARS}, []
    for j in range(count):
        (seen,) = np.nonzero(np.any([~np.isnan(ys[j, :, 0]) for ys in readings.values()], 0))
        if not len(seen):
            continue
        steps = np.arange(seen[0], seen[-1] + 1)
        name = list(RADARS)[seen[0] % 3]
        distance, bearing = readings[name][j, seen[0]]
        place = RADARS[name] + distance * np.array([np.cos(bearing), np.sin(bearing)])
        prior = gm.gaussian([*place, 0, 0], np.array([5e3, 5e3, 140, 140]) ** 2)
        ys = {name: np.roll(ys[j], -seen[0], 0) for name, ys in readings.items()}
        means = gm.run_smoother(
            gm.EKF(), gm.StateSpaceModel(prior, model.dynamics, sensors), ys
        ).means
        steps = steps[~np.isnan(truths[steps, j, 0])]
        rows.append((steps, np.full(len(steps), j), np.asarray(means)[steps - seen[0], :2]))
    return score(scene, *map(np.concatenate, zip(*rows, strict=True)))
