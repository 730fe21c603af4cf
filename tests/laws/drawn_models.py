"""Filters and models drawn at random, each of which can be written in other ways and units."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import reference
from cases import dense_covariance
from jax.tree_util import Partial
from scipy.linalg import block_diag, expm

import gmjax as gm

STEPS, REGION = 3, 8.0
FILTERS = {
    "EKF": gm.EKF,
    "UKF": gm.UKF,
    "iterated": lambda: gm.GSF(1, gm.Iterated(gm.Unscented())),
    "IMM": gm.IMM,
    "GSF": lambda: gm.GSF(16, prior_rho=1.0),
    "AGSF": lambda: gm.AGSF(16),
    "recursive": lambda: gm.RecursiveAGSF(16),
    "progressive": lambda: gm.ProgressiveFilter(3),
    "bootstrap": lambda: gm.BootstrapFilter(20_000),
    "auxiliary": lambda: gm.AuxiliaryFilter(20_000),
    "EnKF": lambda: gm.EnKF(4000),
    "EnGMF": lambda: gm.EnGMF(4000),
}
RANDOM = ("bootstrap", "auxiliary", "EnKF", "EnGMF")
MIXTURES = ("GSF", "AGSF", "recursive", "bootstrap", "auxiliary")
"""They hold any posterior of these models."""

CHOICES = {
    "filter": tuple(FILTERS),
    "smooth": (False, True),
    "dynamics": ("additive", "additive", "nonadditive", "continuous"),
    "sensor": ("additive", "additive", "nonadditive"),
    "noise": ("matrix", "function", "one term", "two terms"),
    "modes": (False, False, True),
    "clutter": (False, False, True),
    "angle": (False, False, True),
    "nonlinearity": (0.0, 0.3),
    "dtype": (np.float64, np.float64, np.float32),
    "d": (2, 3),
    "m": (1, 2),
}


class Case(NamedTuple):
    """With `angle`, the last coordinate is one, and nothing reads it but through its sine."""

    seed: int
    filter: str
    smooth: bool
    dynamics: str
    sensor: str
    noise: str
    modes: bool
    clutter: bool
    angle: bool
    nonlinearity: float
    dtype: type
    d: int
    m: int
    unread: int = 0

    def __str__(self):
        flags = [name for name in ("smooth", "modes", "clutter", "angle") if getattr(self, name)]
        forms = self.filter, self.dynamics, self.sensor, self.noise, self.dtype.__name__
        return "-".join(
            map(str, (self.seed, *forms, *flags, "nonlinear" if self.nonlinearity else "linear"))
        )

    @property
    def is_supported(self):
        has_modes = self.filter in ("IMM", "iterated", *MIXTURES)
        has_clutter = self.filter not in ("iterated", "EnKF", "EnGMF")
        return (has_modes or not self.modes) and (has_clutter or not self.clutter)

    @property
    def is_gaussian(self):
        return not (
            self.nonlinearity or self.modes or self.clutter or self.noise in ("two terms", "own")
        )

    @property
    def is_rough(self):
        """Whether it takes samples, so that a small change of the model can change its error."""
        return self.filter in (*RANDOM, "progressive")


def draw(seed, suits=lambda case: True, **fixed):
    """The first case of this seed that is supported and that suits."""
    rng = np.random.default_rng(seed)
    while True:
        picked = {name: values[rng.integers(len(values))] for name, values in CHOICES.items()}
        if (case := Case(seed, **picked | fixed)).is_supported and suits(case):
            return case


def numbers(case):
    """All that a model is made of, in plain units. Laws change some of them."""
    rng, d, m = np.random.default_rng([1, case.seed]), case.d, case.m
    a = 0.4 * rng.normal(size=(2, d, d)) - 0.3 * np.eye(d)
    h = rng.normal(size=(m, d))
    if case.angle:
        a[..., -1] = h[:, -1] = 0
    return {
        "mean": 0.5 * rng.normal(size=d),
        "P": 0.3 * dense_covariance(rng, d) + 0.1 * np.eye(d),
        "A": a,
        "Q": 0.2 * dense_covariance(rng, d) + 0.1 * np.eye(d),
        "H": h,
        "R": 0.3 * dense_covariance(rng, m) + 0.3 * np.eye(m),
        "inputs": 0.3 * rng.normal(size=STEPS),
        "nonlinearity": case.nonlinearity,
        "stay": 0.8,
        "share": 0.7,
        "detection": 0.8,
        "rates": np.array([1.0, 3.0]),
        "duration": 1.0,
        "process": 1.0,
        **{
            "unit": np.ones(d),
            "origin": np.zeros(d),
            "y unit": np.ones(m),
            "y origin": np.zeros(m),
        },
    }


def discrete(n, mode):
    """The closed form of a linear drift: F, what a unit input adds, and Q. By Van Loan's blocks."""
    a, d = n["A"][mode], len(n["Q"])
    blocks = expm(np.block([[-a, n["Q"]], [0 * a, a.T]]))
    f, forced = blocks[d:, d:].T, expm(np.block([[a, np.ones((d, 1))], [np.zeros((1, d + 1))]]))
    return f, forced[:d, d], f @ blocks[:d, d:]


def move(p, z, u):
    x = (z - p["origin"]) / p["unit"]
    return (
        p["unit"] * (p["F"] @ x + p["b"] * u + p["nonlinearities"] * jnp.sin(x)[p["order"]])
        + p["end"]
    )


def observe(p, z, u):
    x = (z - p["origin"]) / p["unit"]
    return (
        p["y unit"] * (p["H"] @ x + p["nonlinearity"] * jnp.sin(x[p["last"]] + u)) + p["y origin"]
    )


def plus_noise(fn, z, v, u):
    return fn(z, u) + v


def constant(noise, u):
    return noise


def _noise(case, n, covariance, unit, is_mixed):
    covariance = covariance * unit[:, None] * unit[None]
    if case.noise == "two terms" and is_mixed:
        weights = jnp.stack([n["share"], 1 - n["share"]])
        means = np.array([[0.0], [0.5]]) * unit[None]
        return gm.GaussianMixture(weights, means, jnp.stack([covariance / 4, 3 * covariance]))
    if case.noise == "one term" and is_mixed:
        return gm.gaussian(0.0, covariance)
    return Partial(constant, covariance) if case.noise == "function" else covariance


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


def build(case, n, plain=None):
    """`plain` are the numbers that the closed forms come from, if some of `n` are traced."""
    d, extra, is_continuous = case.d, case.unread, case.dynamics == "continuous"
    plain = n if plain is None else plain

    def cast(x):
        return jnp.asarray(x, case.dtype)

    def wider(matrix, corner):
        return block_diag(matrix, corner * np.eye(extra))

    unit, origin = np.r_[n["unit"], np.ones(extra)], np.r_[n["origin"], np.zeros(extra)]
    common = {"unit": cast(unit), "origin": cast(origin)}
    angles, dynamics, sensors = (d - 1,) * case.angle, [], []
    for mode in range(1 + case.modes):
        f, b, q = (
            (plain["A"][mode], np.ones(d), plain["Q"]) if is_continuous else discrete(plain, mode)
        )
        p = common | {
            "F": cast(wider(f, -0.5 if is_continuous else 0.6)),
            "b": cast(np.pad(b, (0, extra))),
            "nonlinearities": cast(n["nonlinearity"] * (np.arange(d + extra) < d)),
            "order": np.r_[np.roll(np.arange(d), 1), np.zeros(extra, int)],
            "end": cast(0 * origin if is_continuous else origin),
        }
        noise = _noise(case, n, n["process"] * wider(q, 0.5), unit, not is_continuous)
        if is_continuous:
            dynamics.append(gm.Continuous(Partial(move, p), noise, n["duration"], angles))
        else:
            dynamics.append(_form(case.dynamics, Partial(move, p), noise, angles))
        p = common | {name: cast(n[name]) for name in ("nonlinearity", "y unit", "y origin")}
        p |= {"H": cast(np.pad(n["H"], [(0, 0), (0, extra)])), "last": np.array(d - 1)}
        noise = _noise(case, n, n["R"], n["y unit"], is_continuous)
        sensor = _form(case.sensor, Partial(observe, p), _own(n) if case.noise == "own" else noise)
        if case.clutter:
            region = n["y origin"][:, None] + REGION * np.outer(n["y unit"], [-1, 1])
            density = n["rates"][mode] / np.diff(region).prod()
            sensor = gm.Cluttered(sensor, n["detection"], density, region=region, max_detections=16)
        sensors.append(sensor)
    mean = origin + unit * np.pad(n["mean"], (0, extra))
    prior = gm.gaussian(cast(mean), cast(wider(n["P"], 1) * np.outer(unit, unit)))
    if not case.modes:
        return gm.StateSpaceModel(prior, dynamics[0], sensors[0])
    transition = jnp.array([[n["stay"], 1 - n["stay"]], [0.3, 0.7]])
    return gm.SwitchingModel(prior, dynamics, sensors, transition)


def observations(case, n):
    """They are near what the model expects, with a gap. Scans hold two detections, or fewer."""
    rng, x, rows = np.random.default_rng([2, case.seed]), n["mean"], []
    f, b, _ = discrete(n, 0)
    for u in n["inputs"]:
        x = f @ x + b * u
        rows.append(n["H"] @ x + rng.normal(size=(2, case.m)) * np.array([[0.8], [2]]))
    ys = np.array(rows)
    if case.clutter:
        ys[1, 1] = np.nan
    else:
        ys = ys[:, 0]
        ys[1, 0] = np.nan
    return (ys * n["y unit"] + n["y origin"]).astype(case.dtype)


def exact(case, n, ys):
    """A linear model's smoothed means and covariances, as the sum over all that can happen."""
    terms = [(1.0, 0.0, 1.0)]
    if case.noise == "two terms":
        terms = [(n["share"], 0.0, 0.25), (1 - n["share"], 0.5, 3.0)]
    transition = np.array([[n["stay"], 1 - n["stay"]], [0.3, 0.7]]) if case.modes else np.eye(1)

    def events(y, u):
        for mode, (weight, shift, size) in itertools.product(range(len(transition)), terms):
            f, b, q = discrete(n, mode)
            if case.dynamics == "continuous":
                step = f, b * u, q, n["H"], np.full(case.m, shift), size * n["R"]
            else:
                step = f, b * u + shift, size * q, n["H"], np.zeros(case.m), n["R"]
            if not case.clutter:
                yield mode, weight, step, y
                continue
            rate, seen = n["rates"][mode], y[~np.isnan(y[:, 0])]
            density = rate / (2 * REGION) ** case.m
            weight *= np.exp(-rate) * density ** len(seen)
            yield mode, weight * (1 - n["detection"]), step, np.full(case.m, np.nan)
            yield from ((mode, weight * n["detection"] / density, step, one) for one in seen)

    histories = []
    for history in itertools.product(*map(events, ys.astype(float), n["inputs"])):
        modes, weights, steps, taken = zip(*history, strict=True)
        switches = transition.mean(0)[modes[0]] * transition[modes[:-1], modes[1:]].prod()
        histories.append((np.log(switches * np.prod(weights)), steps, np.array(taken)))
    return reference.over_histories(n["mean"], n["P"], histories)[:2]
