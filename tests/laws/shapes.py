"""The shapes on which the laws are tried: a filter, and the structure and sizes of a model.

A shape is compiled once, and many sets of numbers are drawn through it. The list has every filter
on both sides of each size where its method changes:

    states     2 | 3     the mixture smoother's quadrature
               8 | 9     unrolled or library algebra; the EnGMF's own or shared gains; the curvature
                         of the AGSF; sigma points on an affine function
              24 | 25    the sums of a merge
    sensors    8 | 9     unrolled or library algebra; independent sensors, compressed
    members    more or fewer than the sensors
"""

from typing import NamedTuple

import numpy as np

import gmjax as gm

FILTERS = {
    "EKF": gm.EKF,
    "UKF": gm.UKF,
    "Gauss-Hermite": lambda: gm.GSF(1, gm.GaussHermite()),
    "IEKF": lambda: gm.GSF(1, gm.Iterated()),
    "IPLF": lambda: gm.GSF(1, gm.Iterated(gm.Unscented())),
    "IMM": gm.IMM,
    "GSF": lambda: gm.GSF(16, prior_rho=1.0),
    "AGSF": lambda: gm.AGSF(16),
    "published": lambda: gm.AGSF(128, 2, 2, 0.9, 0.9, None, gm.RandomSplit(), gm.Resample()),
    "recursive": lambda: gm.RecursiveAGSF(16),
    "blob": lambda: gm.BlobFilter(0.3, 64),
    "progressive": lambda: gm.ProgressiveFilter(2),
    "moment": lambda: gm.MomentFilter(4, 2),
    "bootstrap": lambda: gm.BootstrapFilter(20_000),
    "auxiliary": lambda: gm.AuxiliaryFilter(20_000),
    "EnKF": lambda: gm.EnKF(8000),
    "small EnKF": lambda: gm.EnKF(10),
    "EnGMF": lambda: gm.EnGMF(3000, 0.9),
}
PARTICLES = "bootstrap", "auxiliary"
ENSEMBLES = "EnKF", "small EnKF", "EnGMF"
SAMPLED = "progressive", "moment"
MIXTURES = "GSF", "AGSF", "recursive"
ITERATED = "IEKF", "IPLF"


class Shape(NamedTuple):
    """All that decides what is compiled.

    With `angle`, the last coordinate is one, and nothing reads it but through its sine. An `affine`
    model has no nonlinear operation, where another may only have their coefficients at 0. There are
    `d` states and `m` sensors, and `unread` further states that no function reads.
    """

    filter: str
    d: int = 3
    m: int = 2
    dtype: type = np.float64
    dynamics: str = "additive"
    sensor: str = "additive"
    noise: str = "matrix"
    modes: bool = False
    clutter: bool = False
    angle: bool = False
    affine: bool = False
    unread: int = 0

    def __str__(self):
        parts = [self.filter, f"{self.d}x{self.m}", self.dtype.__name__]
        for name in self._fields[4:]:
            value = getattr(self, name)
            if value != self._field_defaults[name]:
                parts.append(name if value is True else f"{value} {name}")
        return "-".join(parts).replace(" ", "_")

    @property
    def is_supported(self):
        has_modes = self.filter in ("IMM", "Gauss-Hermite", "published", *ITERATED)
        has_modes |= self.filter in (*MIXTURES, *PARTICLES)
        has_clutter = self.filter not in (*ITERATED, *ENSEMBLES)
        return (has_modes or not self.modes) and (has_clutter or not self.clutter)

    @property
    def is_gaussian(self):
        """Whether the posterior is, for linear numbers."""
        return not (self.modes or self.clutter or self.noise in ("two terms", "own"))

    @property
    def is_exact(self):
        """Whether the filter can hold the posterior, for linear numbers."""
        if self.filter in (*MIXTURES, *PARTICLES):
            return True
        return self.is_gaussian and self.filter != "small EnKF"

    @property
    def is_rough(self):
        """Whether it takes samples, so that a small change of the model can change its error."""
        return self.filter in (*PARTICLES, *ENSEMBLES, *SAMPLED, "published", "blob")


F32 = np.float32
QUICK = [
    Shape("EKF", angle=True),
    Shape("UKF", dtype=F32, sensor="nonadditive"),
    Shape("IMM", d=2, modes=True),
    Shape("small EnKF", m=12, noise="variances"),
]
STUDIES = [
    Shape("EKF", d=8, m=8, dtype=F32, noise="function"),
    Shape("EKF", d=9, m=9, dynamics="nonadditive"),
    Shape("EKF", m=12, dtype=F32, noise="variances"),
    Shape("EKF", d=2, dynamics="continuous"),
    Shape("UKF", m=9, noise="variances", angle=True),
    Shape("UKF", d=9, dtype=F32, affine=True),
    Shape("UKF", d=2, dynamics="nonadditive", clutter=True),
    Shape("UKF", noise="own"),
    Shape("Gauss-Hermite", noise="one term"),
    Shape("IEKF", dtype=F32, angle=True),
    Shape("IPLF"),
    Shape("IMM", d=2, dynamics="nonadditive"),
    Shape("GSF", d=2, modes=True, angle=True),
    Shape("GSF", d=2, m=1, dtype=F32, clutter=True),
    Shape("GSF", noise="own"),
    Shape("AGSF", angle=True),
    Shape("AGSF", d=9, dtype=F32),
    Shape("published", d=2),
    Shape("recursive", d=2, dtype=F32),
    Shape("recursive", noise="two terms", affine=True),
    Shape("blob", d=2),
    Shape("progressive", d=2, dtype=F32),
    Shape("moment", d=1, m=1),
    Shape("bootstrap", d=2, dtype=F32, modes=True, clutter=True),
    Shape("auxiliary", noise="own", angle=True),
    Shape("EnKF", dtype=F32, sensor="nonadditive", angle=True),
    Shape("EnKF", d=9, m=9),
    Shape("EnGMF", d=9),
    Shape("IMM", d=9, dtype=F32, modes=True, angle=True),
    Shape("GSF", d=25, noise="two terms", affine=True),
    Shape("recursive", d=9),
    Shape("bootstrap", d=9, sensor="nonadditive"),
    Shape("EnGMF", d=8, dtype=F32),
]
SHAPES = QUICK + STUDIES

_CHOICES = {
    "filter": tuple(name for name in FILTERS if name not in ("moment", "blob", "small EnKF")),
    "d": (2, 3),
    "m": (1, 2),
    "dtype": (np.float64, np.float64, F32),
    "dynamics": ("additive", "additive", "nonadditive", "continuous"),
    "sensor": ("additive", "additive", "nonadditive"),
    "noise": ("matrix", "variances", "function", "one term", "two terms"),
    "modes": (False, False, True),
    "clutter": (False, False, True),
    "angle": (False, False, True),
    "affine": (False, False, True),
}


def drawn_shape(seed):
    """A supported combination of features, beyond the list."""
    rng = np.random.default_rng(seed)
    while True:
        picked = {name: values[rng.integers(len(values))] for name, values in _CHOICES.items()}
        if (shape := Shape(**picked)).is_supported:
            return shape
