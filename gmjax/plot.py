"""Pictures of densities and runs. They need the `plot` extra.

Each function draws on the matplotlib Axes that it is given, passes further keywords on to
matplotlib, and returns the main artist. `indices` picks the coordinates of the state to show.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from ._jax import checks
from .densities.dirac_mixture import DiracMixture, check_mixture, locations
from .densities.gaussian_mixture import GaussianMixture
from .filters.drivers.state import History
from .models.data import pad_scans
from .studies import metrics
from .tracking.state import TrackerResult

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

__all__ = ["density", "ellipses", "nees", "targets", "track"]

_MASSES = (0.99, 0.9, 0.7, 0.5, 0.3, 0.1)
_TRUTH: dict[str, Any] = {"color": "0.7", "linewidth": 3, "zorder": 1}


def density(
    ax: "Axes",
    mixture: GaussianMixture | DiracMixture,
    indices: Sequence[int] | None = None,
    *,
    limits: Any = None,
    resolution: int = 200,
    **style: Any,
) -> "Artist":
    """A density in one or two coordinates.

    A Gaussian mixture is a curve, or contours around 10, 30, 50, 70, 90 and 99% of its mass.
    Weighted points are a histogram, or dots with areas in proportion to their weights.

    Args:
        ax: Where to draw.
        mixture: One mixture, not a stack.
        indices: One or two coordinates. By default all, if there are no more than two.
        limits: A (low, high) pair for each of them. By default they cover the mass.
        resolution: Grid points along each coordinate.
        **style: For `plot`, `contour`, `hist` or `scatter`. `color` and `label` work for all.
    """
    check_mixture(mixture, "mixture")
    mixture = mixture._normalized()
    rows = locations(mixture)
    chosen = _indices(indices, rows.shape[1], (1, 2))
    checks.count(resolution, "resolution", least=2)
    if limits is not None:
        limits = np.atleast_2d(checks.numeric(limits, "limits"))
        checks.shape(limits, (len(chosen), 2), "limits", ", a pair for each of the `indices`")
    if isinstance(mixture, DiracMixture):
        return _points(ax, np.asarray(rows)[:, chosen], np.asarray(mixture.weights), limits, style)
    marginal = mixture.marginal(chosen)
    limits = _reach(marginal) if limits is None else limits
    axes = [np.linspace(low, high, resolution) for low, high in limits]
    values = np.asarray(marginal.prob(np.stack(np.meshgrid(*axes), -1)))
    if len(chosen) == 1:
        return ax.plot(axes[0], values, **style)[0]
    # An empty line takes the next colour and stands in the legend, which contours do not.
    (proxy,) = ax.plot([], [], color=style.pop("color", None), label=style.pop("label", None))
    colour = {} if "cmap" in style else {"colors": [proxy.get_color()]}
    cell = (axes[0][1] - axes[0][0]) * (axes[1][1] - axes[1][0])
    falling = np.sort(values, None)[::-1]
    levels = np.unique(np.interp(_MASSES, np.cumsum(falling, dtype=float) * abs(cell), falling))
    return ax.contour(*axes, values, **{"levels": levels, "linewidths": 1, **colour, **style})


def ellipses(
    ax: "Axes",
    mixture: GaussianMixture,
    indices: Sequence[int] | None = None,
    *,
    deviations: float = 2.0,
    **style: Any,
) -> "Artist":
    """An outline for each component in use, the stronger the heavier it is.

    Args:
        ax: Where to draw.
        mixture: One mixture, not a stack.
        indices: Two coordinates; needed if there are more.
        deviations: The outlines' Mahalanobis radius.
        **style: For `matplotlib.collections.LineCollection`.
    """
    checks.instance(mixture, GaussianMixture, "mixture", "a GaussianMixture")
    marginal = mixture._normalized().marginal(_indices(indices, mixture.means.shape[-1], (2,)))
    weights, means, covariances = _used(marginal)
    style = {"alpha": 0.15 + 0.85 * np.sqrt(weights / weights.max()), **style}
    return _outlines(ax, means, covariances, deviations, style)


def track(
    ax: "Axes",
    result: History,
    indices: Sequence[int] | None = None,
    *,
    states: Any = None,
    deviations: float = 2.0,
    every: int | None = None,
    **style: Any,
) -> "Artist":
    """A run's means: one coordinate over time in a band, or two as a path with ellipses.

    Args:
        ax: Where to draw.
        result: Of one run, smoother or forecast that kept its history.
        indices: One or two coordinates. By default all, if there are no more than two.
        states: The true states, of shape (T, d), to draw underneath.
        deviations: The width of the band or the ellipses, in standard deviations.
        every: Steps between ellipses; by default there are about 25.
        **style: For `plot`.
    """
    means = np.asarray(metrics.saved(result, "means", "moments", "result"))
    chosen, steps = _indices(indices, means.shape[1], (1, 2)), np.arange(len(means))
    if result.covariances is None and len(chosen) == 1:
        covariances = np.asarray(result.variances)[:, chosen, None]
    else:
        covariances = np.asarray(metrics.saved(result, "covariances", "moments", "result"))
        covariances = covariances[:, chosen][:, :, chosen]
    if states is not None:
        states = np.asarray(checks.numeric(states, "states"))
        checks.shape(states, means.shape, "states", " to match `result`")
        ax.plot(*_path(states, chosen, result._angles), label="truth", **_TRUTH)
    (line,) = ax.plot(*_path(means, chosen, result._angles), **{"linewidth": 1, **style})
    if len(chosen) == 1:
        centre, width = means[:, chosen[0]], deviations * np.sqrt(covariances[:, 0, 0])
        shade = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
        ax.fill_between(steps, centre - width, centre + width, **shade)  # type: ignore[arg-type]
    else:
        every = max(len(means) // 25, 1) if every is None else checks.count(every, "every")
        shown = steps[::every][np.isfinite(means[::every]).all(1)]
        faint = {"color": line.get_color(), "alpha": 0.5}
        _outlines(ax, means[shown][:, chosen], covariances[shown], deviations, faint)
    return line


def targets(
    ax: "Axes",
    result: TrackerResult,
    indices: Sequence[int] | None = None,
    *,
    scans: Any = None,
    states: Any = None,
    threshold: float = 0.5,
    **style: Any,
) -> list["Artist"]:
    """A line for each label, over the detections: one coordinate over time, or two as paths.

    Args:
        ax: Where to draw.
        result: Of one run of a tracker.
        indices: One or two coordinates. By default all, if there are no more than two.
        scans: As for `run_tracker`, but in the coordinates that are shown.
        states: The true states, of shape (T, targets, d), to draw underneath.
        threshold: A track is drawn where its existence is above this, and ends in a dot.
        **style: For `plot`.
    """
    checks.instance(result, TrackerResult, "result", "the result of run_tracker")
    if result.status.code.ndim:
        raise ValueError("This result is a batch of runs. Pick one run.")
    means, labels = np.asarray(result.means), np.asarray(result.labels)
    chosen, angles = (
        _indices(indices, means.shape[2], (1, 2)),
        result.final_state._undetected.angles,
    )
    if scans is not None:
        ys = pad_scans(list(scans), "scans")
        checks.shape(
            ys, (len(means), "J", len(chosen)), "scans", " to match `result` and `indices`"
        )
        times = np.repeat(np.arange(len(ys)), ys.shape[1])
        x, y = np.column_stack([times, ys.reshape(len(times), -1)]).T[-2:]
        ax.scatter(x, y, s=4, color="0.55", linewidths=0, label="detections", zorder=1.5)
    if states is not None:
        states = np.asarray(checks.numeric(states, "states"))
        checks.shape(
            states, (len(means), "targets", means.shape[2]), "states", " to match `result`"
        )
        for i, rows in enumerate(states.swapaxes(0, 1)):
            ax.plot(*_path(rows, chosen, angles), label=None if i else "truth", **_TRUTH)
    labels, lines = np.where(np.asarray(result.existence) > threshold, labels, -1), []
    for label in np.unique(labels[labels >= 0]):
        steps, slots = np.nonzero(labels == label)
        rows = np.full_like(means[: steps[-1] + 1, 0], np.nan)
        rows[steps] = means[steps, slots]
        ends = {"linewidth": 1.2, "marker": "o", "markersize": 4, "markevery": [-1]}
        lines += ax.plot(*_path(rows, chosen, angles), **{**ends, **style})
    return list(lines)


def nees(
    ax: "Axes", result: History, states: Any, *, confidence: float = 0.95, **style: Any
) -> "Artist":
    """The normalised estimation error squared over time, and where a consistent filter's lies.

    Args:
        ax: Where to draw.
        result: Of one run, or of a `jax.vmap` over runs. Those are averaged, less any that have
            failed, and the band is narrower for it.
        states: The true states, of shape (T, d) or (runs, T, d).
        confidence: The band holds this share of the chi-squared distribution.
        **style: For `plot`.
    """
    from scipy.stats import chi2

    status = metrics.check_result(result, "result").status
    if not 0 < confidence < 1:
        raise ValueError(f"`confidence` must lie strictly between 0 and 1; got {confidence}.")
    states = checks.numeric(states, "states")

    def of_one(result: History, states: Any) -> Any:
        return metrics.nees(result, states, average=False)

    of_all = jax.vmap(of_one) if status.code.ndim else of_one
    values = np.ma.masked_invalid(np.atleast_2d(of_all(result, states)))
    runs, steps = np.maximum(values.count(0), 1), np.arange(values.shape[1])
    tail = (1 - confidence) / 2
    low, high = (chi2.ppf(p, runs * states.shape[-1]) / runs for p in (tail, 1 - tail))
    ax.fill_between(steps, low, high, color="0.85", linewidth=0, zorder=0)
    ax.set(yscale="log", xlabel="step", ylabel="NEES")
    return ax.plot(steps, values.mean(0).filled(np.nan), **{"linewidth": 1, **style})[0]


def _indices(indices: Sequence[int] | None, dimension: int, allowed: tuple[int, ...]) -> list[int]:
    chosen = checks.indices(range(dimension) if indices is None else indices, "indices", dimension)
    if len(chosen) not in allowed:
        counts = " or ".join(map(str, allowed))
        raise ValueError(f"`indices` must list {counts} of the {dimension} coordinates.")
    return list(chosen)


def _path(rows: np.ndarray, chosen: list[int], angles: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The two coordinates of a line, with a break where an angle passes from π to −π."""
    turns = np.diff(rows[:, [i for i in chosen if i in angles]], axis=0)
    points = np.column_stack([np.arange(len(rows)), rows[:, chosen]]).astype(float)
    return tuple(
        np.insert(points, 1 + np.flatnonzero((np.abs(turns) > np.pi).any(1)), np.nan, 0).T[-2:]
    )


def _used(mixture: GaussianMixture) -> list[np.ndarray]:
    weights = np.asarray(mixture.weights)
    if np.isnan(weights).any():
        raise ValueError("`mixture` is NaN, as the density of a failed run is.")
    return [np.asarray(x)[weights > 0] for x in (weights, mixture.means, mixture.covariances)]


def _reach(mixture: GaussianMixture) -> Float[np.ndarray, "d 2"]:
    weights, means, covariances = _used(mixture)
    visible = weights > 1e-3 * weights.max()
    widths = 4 * np.sqrt(np.diagonal(covariances, 0, 1, 2))
    low, high = (means - widths)[visible].min(0), (means + widths)[visible].max(0)
    return np.column_stack([low - (low == high), high + (low == high)])


def _points(ax: "Axes", points: np.ndarray, weights: np.ndarray, limits: Any, style: dict) -> Any:
    points, weights = points[weights > 0], weights[weights > 0]
    if points.shape[1] == 2:
        if limits is not None:
            ax.set(xlim=limits[0], ylim=limits[1])
        areas = min(20, 4000 / len(points)) * weights / weights.max()
        return ax.scatter(*points.T, **{"s": areas, "linewidths": 0, **style})
    defaults = {
        "bins": min(round(len(points) ** 0.5) + 1, 100),
        "histtype": "step",
        "density": True,
    }
    span = None if limits is None else tuple(limits[0])
    return ax.hist(points[:, 0], range=span, weights=weights, **{**defaults, **style})[2][0]  # type: ignore[index]


def _outlines(
    ax: "Axes", means: np.ndarray, covariances: np.ndarray, deviations: float, style: dict
) -> "Artist":
    from matplotlib.collections import LineCollection

    values, vectors = np.linalg.eigh(covariances)
    turn = np.linspace(0, 2 * np.pi, 65)
    circle = deviations * np.stack([np.cos(turn), np.sin(turn)])
    curves = means[..., None] + vectors * np.sqrt(np.maximum(values, 0))[:, None] @ circle
    lines = LineCollection(list(curves.mT), **{"linewidth": 0.8, **style})
    ax.add_collection(lines)
    ax.autoscale_view()
    return lines
