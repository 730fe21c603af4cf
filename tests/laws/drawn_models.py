"""Models of a given shape, drawn at random. Each can be written in other ways and units."""

import itertools

import jax.numpy as jnp
import numpy as np
import reference
from cases import dense_covariance
from jax.tree_util import Partial
from scipy.linalg import block_diag, expm

import gmjax as gm

STEPS, REGION = 3, 8.0


def numbers(shape, seed):
    """All that a model is made of, in plain units. Laws change some of them."""
    rng, d, m = np.random.default_rng([1, seed]), shape.d, shape.m
    a = 0.6 * rng.normal(size=(2, d, d)) / d**0.5 - 0.3 * np.eye(d)
    h = rng.normal(size=(m, d)) * min(1, (2 / d) ** 0.5)
    r = 0.3 * dense_covariance(rng, m) + 0.3 * np.eye(m)
    if shape.angle:
        a[..., -1] = h[:, -1] = 0
    return {
        "seed": seed,
        "mean": 0.5 * rng.normal(size=d),
        "P": 0.3 * dense_covariance(rng, d) + 0.1 * np.eye(d),
        "A": a,
        "Q": 0.2 * dense_covariance(rng, d) + 0.1 * np.eye(d),
        "H": h,
        "R": np.diag(np.diag(r)) if shape.noise in ("variances", "own") else r,
        "inputs": 0.3 * rng.normal(size=STEPS),
        "nonlinearity": 0.0 if shape.affine else 0.3,
        "curvature": 0.0,
        "stay": 0.8,
        "share": 0.7,
        "detection": 0.8,
        "rates": np.array([1.0, 3.0]),
        "duration": 1.0,
        "process": 1.0,
        "unit": np.ones(d),
        "origin": np.zeros(d),
        "y unit": np.ones(m),
        "y origin": np.zeros(m),
    }


def discrete(n, mode):
    """The closed form of a linear drift: F, what a unit input adds, and Q. By Van Loan's blocks."""
    a, d = n["A"][mode], len(n["Q"])
    blocks = expm(np.block([[-a, n["Q"]], [0 * a, a.T]]))
    f, forced = blocks[d:, d:].T, expm(np.block([[a, np.ones((d, 1))], [np.zeros((1, d + 1))]]))
    return f, forced[:d, d], f @ blocks[:d, d:]


def move(p, z, u):
    x = (z - p["origin"]) / p["unit"]
    moved = p["F"] @ x + p["b"] * u
    if "nonlinearities" in p:
        moved += p["nonlinearities"] * jnp.sin(x)[p["order"]]
    return p["unit"] * moved + p["end"]


def observe(p, z, u):
    x = (z - p["origin"]) / p["unit"]
    y = p["H"] @ x
    if "nonlinearity" in p:
        y += p["nonlinearity"] * jnp.sin(x[p["last"]] + u) + p["curvatures"] @ x**2
    return p["y unit"] * y + p["y origin"]


def plus_noise(fn, z, v, u):
    return fn(z, u) + v


def constant(noise, u):
    return noise


def _noise(shape, n, covariance, unit, is_mixed):
    covariance = covariance * unit[:, None] * unit[None]
    if shape.noise == "two terms" and is_mixed:
        weights = jnp.stack([n["share"], 1 - n["share"]])
        means = np.array([[0.0], [0.5]]) * unit[None]
        return gm.GaussianMixture(weights, means, jnp.stack([covariance / 4, 3 * covariance]))
    if shape.noise == "one term" and is_mixed:
        return gm.gaussian(0.0, covariance)
    return Partial(constant, covariance) if shape.noise == "function" else covariance


def _own(n):
    """A mixture for each sensor."""
    unit, variances = n["y unit"][:, None], jnp.diagonal(n["R"])[:, None]
    weights = jnp.stack([n["share"], 1 - n["share"]])
    sizes = np.array([[0.25, 3.0]]) * unit**2
    return gm.IndependentNoise(weights, np.array([[0.0, 0.5]]) * unit, variances * sizes)


def _form(kind, fn, noise, angles=()):
    if kind == "additive":
        return gm.Additive(fn, noise, angles)
    return gm.NonAdditive(Partial(plus_noise, fn), noise, angles)


def build(shape, n, plain=None):
    """`plain` are the numbers that the closed forms come from, if some of `n` are traced."""
    d, extra, is_continuous = shape.d, shape.unread, shape.dynamics == "continuous"
    plain = n if plain is None else plain

    def cast(x):
        return jnp.asarray(x, shape.dtype)

    def wider(matrix, corner):
        return block_diag(matrix, corner * np.eye(extra))

    unit, origin = np.r_[n["unit"], np.ones(extra)], np.r_[n["origin"], np.zeros(extra)]
    common = {"unit": cast(unit), "origin": cast(origin)}
    angles, dynamics, sensors = (d - 1,) * shape.angle, [], []
    for mode in range(1 + shape.modes):
        f, b, q = (
            (plain["A"][mode], np.ones(d), plain["Q"]) if is_continuous else discrete(plain, mode)
        )
        p = common | {
            "F": cast(wider(f, -0.5 if is_continuous else 0.6)),
            "b": cast(np.pad(b, (0, extra))),
            "order": np.r_[np.roll(np.arange(d), 1), np.zeros(extra, int)],
            "end": cast(0 * origin if is_continuous else origin),
        }
        if not shape.affine:
            p["nonlinearities"] = cast(n["nonlinearity"] * (np.arange(d + extra) < d))
        noise = _noise(shape, n, n["process"] * wider(q, 0.5), unit, not is_continuous)
        if is_continuous:
            dynamics.append(gm.Continuous(Partial(move, p), noise, n["duration"], angles))
        else:
            dynamics.append(_form(shape.dynamics, Partial(move, p), noise, angles))
        p = common | {name: cast(n[name]) for name in ("y unit", "y origin")}
        p |= {"H": cast(np.pad(n["H"], [(0, 0), (0, extra)])), "last": np.array(d - 1)}
        if not shape.affine:
            p["nonlinearity"] = cast(n["nonlinearity"])
            p["curvatures"] = cast(n["curvature"] * (np.arange(d + extra) < d - shape.angle))
        noise = _noise(shape, n, n["R"], n["y unit"], is_continuous)
        if shape.noise == "variances":
            noise = np.diag(noise)
        sensor = _form(
            shape.sensor, Partial(observe, p), _own(n) if shape.noise == "own" else noise
        )
        if shape.clutter:
            region = n["y origin"][:, None] + REGION * np.outer(n["y unit"], [-1, 1])
            density = n["rates"][mode] / np.diff(region).prod()
            sensor = gm.Cluttered(sensor, n["detection"], density, region=region, max_detections=16)
        sensors.append(sensor)
    mean = origin + unit * np.pad(n["mean"], (0, extra))
    prior = gm.gaussian(cast(mean), cast(wider(n["P"], 1) * np.outer(unit, unit)))
    if not shape.modes:
        return gm.StateSpaceModel(prior, dynamics[0], sensors[0])
    transition = jnp.array([[n["stay"], 1 - n["stay"]], [0.3, 0.7]])
    return gm.SwitchingModel(prior, dynamics, sensors, transition)


def observations(shape, n):
    """They are near what the model expects, with a gap. Scans hold two detections, or fewer."""
    rng, x, rows = np.random.default_rng([2, n["seed"]]), n["mean"], []
    f, b, _ = discrete(n, 0)
    for u in n["inputs"]:
        x = f @ x + b * u
        rows.append(n["H"] @ x + rng.normal(size=(2, shape.m)) * np.array([[0.8], [2]]))
    ys = np.array(rows)
    if shape.clutter:
        ys[1, 1] = np.nan
    else:
        ys = ys[:, 0]
        ys[1, 0] = np.nan
    return (ys * n["y unit"] + n["y origin"]).astype(shape.dtype)


def exact(shape, n, ys):
    """A linear model's smoothed means, covariances and log-likelihood, from all that can happen."""
    terms = [(1.0, 0.0, 1.0)]
    two_terms = [(n["share"], 0.0, 0.25), (1 - n["share"], 0.5, 3.0)]
    is_continuous = shape.dynamics == "continuous"
    process_terms = two_terms if shape.noise == "two terms" and not is_continuous else terms
    if shape.noise == "own":
        choices = (np.array(x).T for x in itertools.product(two_terms, repeat=shape.m))
        sensor_terms = [(weights.prod(), shifts, sizes) for weights, shifts, sizes in choices]
    else:
        sensor_terms = two_terms if shape.noise == "two terms" and is_continuous else terms
    transition = np.array([[n["stay"], 1 - n["stay"]], [0.3, 0.7]]) if shape.modes else np.eye(1)

    def events(y, u):
        modes = range(len(transition))
        for mode, process, sensor in itertools.product(modes, process_terms, sensor_terms):
            f, b, q = discrete(n, mode)
            weight = process[0] * sensor[0]
            dynamics = f, b * u + process[1], process[2] * q
            step = *dynamics, n["H"], sensor[1] * np.ones(shape.m), sensor[2] * n["R"]
            if not shape.clutter:
                yield mode, weight, step, y
                continue
            rate, seen = n["rates"][mode], y[~np.isnan(y[:, 0])]
            density = rate / (2 * REGION) ** shape.m
            weight *= np.exp(-rate) * density ** len(seen)
            yield mode, weight * (1 - n["detection"]), step, np.full(shape.m, np.nan)
            yield from ((mode, weight * n["detection"] / density, step, one) for one in seen)

    histories = []
    for history in itertools.product(*map(events, ys.astype(float), n["inputs"])):
        modes, weights, steps, taken = zip(*history, strict=True)
        switches = transition.mean(0)[modes[0]] * transition[modes[:-1], modes[1:]].prod()
        histories.append((np.log(switches * np.prod(weights)), steps, np.array(taken)))
    means, covariances, _, log_likelihood = reference.over_histories(n["mean"], n["P"], histories)
    return means, covariances, log_likelihood
