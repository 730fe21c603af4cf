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
from .densities.base import check_single
from .densities.dirac_mixture import DiracMixture, check_mixture
from .densities.gaussian_mixture import GaussianMixture
from .filters.drivers.state import History
from .models.data import pad_scans
from .studies import metrics
from .tracking.state import TrackerResult

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

__all__ = ["density", "ellipses", "nees", "targets", "track"]

_CONTOUR_MASSES = (0.99, 0.9, 0.7, 0.5, 0.3, 0.1)
_TRUTH_STYLE: dict[str, Any] = {"color": "0.7", "linewidth": 3, "zorder": 1}


def density(
    ax: "Axes",
    mixture: GaussianMixture | DiracMixture,
    indices: Sequence[int] | None = None,
    *,
    limits: Any = None,
    resolution: int = 200,
    **style: Any,
) -> "Artist":
    """Draw a density in one or two coordinates.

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
    _check_axes(ax)
    check_mixture(mixture, "mixture")
    mixture = mixture._normalized()
    shown = _check_indices(indices, mixture._coordinates.shape[1], allowed=(1, 2))
    checks.count(resolution, "resolution", least=2)
    if limits is not None:
        limits = np.atleast_2d(checks.numeric(limits, "limits"))
        checks.shape(limits, (len(shown), 2), "limits", ", a pair for each of the `indices`")
        checks.finite(limits, "limits")
    if isinstance(mixture, DiracMixture):
        points = np.asarray(mixture.points)[:, shown]
        return _draw_points(ax, points, np.asarray(mixture.weights), limits, style)
    marginal = mixture.marginal(shown)
    if limits is None:
        limits = _default_limits(marginal)
    grid = [np.linspace(low, high, resolution) for low, high in limits]
    values = np.asarray(marginal.prob(np.stack(np.meshgrid(*grid), -1)))
    if len(shown) == 1:
        return ax.plot(grid[0], values, **style)[0]
    return _draw_contours(ax, grid, values, style)


def ellipses(
    ax: "Axes",
    mixture: GaussianMixture,
    indices: Sequence[int] | None = None,
    *,
    deviations: float = 2.0,
    **style: Any,
) -> "Artist":
    """Draw each component's covariance ellipse, the more opaque the larger its weight.

    Args:
        ax: Where to draw.
        mixture: One mixture, not a stack.
        indices: Two coordinates; needed if there are more.
        deviations: The ellipses' Mahalanobis radius, in standard deviations.
        **style: For `matplotlib.collections.LineCollection`.
    """
    _check_axes(ax)
    checks.parameter(deviations, "deviations")
    check_single(mixture, GaussianMixture, "mixture")
    mixture = mixture._normalized()
    shown = _check_indices(indices, mixture.means.shape[-1], allowed=(2,))
    weights, means, covariances = _used_components(mixture.marginal(shown))
    style = {"alpha": 0.15 + 0.85 * np.sqrt(weights / weights.max()), **style}
    return _draw_ellipses(ax, means, covariances, deviations, style)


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
    """Draw a run's means: one coordinate over time in a band, or two as a path with ellipses.

    Args:
        ax: Where to draw.
        result: The result of one filter run, smoother or forecast that kept its history.
        indices: One or two coordinates. By default all, if there are no more than two. With named
            parts, they are entries of `tangent_slices` that belong to arrays or to an `SO2`.
        states: The true states, of shape (T, d), to draw underneath.
        deviations: The band's half-width or the ellipses' radius, in standard deviations.
        every: Steps between ellipses; by default there are about 25.
        **style: For `plot`.
    """
    _check_axes(ax)
    checks.parameter(deviations, "deviations")
    means = metrics.saved(result, "means", "moments", "result")
    space = result._space
    means = space.flat_part(np.asarray(space.flatten(means)).T).T
    shown = _check_indices(indices, means.shape[1], allowed=(1, 2))
    space.flat_coordinates(np.array(shown), "indices")
    steps = np.arange(len(means))
    if result.covariances is None and len(shown) == 1:
        covariances = np.asarray(result._variances)[:, shown, None]
    else:
        covariances = np.asarray(metrics.saved(result, "covariances", "moments", "result"))
        covariances = covariances[:, shown][:, :, shown]
    if states is not None:
        states = space.flat_part(np.asarray(_as_states(states, result)).T).T
        ax.plot(*_line_coordinates(states, shown, space.angles), label="truth", **_TRUTH_STYLE)
    (line,) = ax.plot(*_line_coordinates(means, shown, space.angles), **{"linewidth": 1, **style})
    if len(shown) == 1:
        center = means[:, shown[0]]
        half_width = deviations * np.sqrt(covariances[:, 0, 0])
        band_style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
        ax.fill_between(steps, center - half_width, center + half_width, **band_style)
    else:
        every = max(len(means) // 25, 1) if every is None else checks.count(every, "every")
        marked = steps[::every][np.isfinite(means[::every]).all(1)]
        ellipse_style = {"color": line.get_color(), "alpha": 0.5}
        _draw_ellipses(ax, means[marked][:, shown], covariances[marked], deviations, ellipse_style)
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
    """Draw each labelled track over the detections: one coordinate over time, or two as paths.

    Args:
        ax: Where to draw.
        result: The result of one `run_tracker`, or of `smooth_tracks`.
        indices: One or two coordinates. By default all, if there are no more than two.
        scans: As for `run_tracker`, but in the coordinates that are shown.
        states: The true states, of shape (T, targets, d), to draw underneath.
        threshold: A track is drawn where its existence probability is above this.
            It ends in a dot.
        **style: For `plot`.
    """
    _check_axes(ax)
    checks.parameter(threshold, "threshold")
    checks.instance(result, TrackerResult, "result", "the result of run_tracker")
    if result.status.code.ndim:
        raise ValueError("`result` is a batch of runs. Pick one run.")
    means = np.asarray(result.means)
    num_steps, _, dimension = means.shape
    shown = _check_indices(indices, dimension, allowed=(1, 2))
    angles = result.final_state._undetected.angles
    if scans is not None:
        rows = list(scans) if np.iterable(scans) else []
        if len(rows) != num_steps:
            raise ValueError(f"`scans` must hold a scan for each of the {num_steps} steps.")
        detections = pad_scans(rows, "scans")
        shape = (num_steps, "J", len(shown))
        checks.shape(detections, shape, "scans", " to match `result` and `indices`")
        times = np.repeat(np.arange(num_steps), detections.shape[1])
        # The last two columns are the step and one coordinate, or two coordinates.
        x, y = np.column_stack([times, detections.reshape(len(times), -1)]).T[-2:]
        ax.scatter(x, y, s=4, color="0.55", linewidths=0, label="detections", zorder=1.5)
    if states is not None:
        states = np.asarray(checks.numeric(states, "states"))
        checks.shape(states, (num_steps, "targets", dimension), "states", " to match `result`")
        for i, trajectory in enumerate(states.swapaxes(0, 1)):
            legend = "truth" if i == 0 else None
            ax.plot(*_line_coordinates(trajectory, shown, angles), label=legend, **_TRUTH_STYLE)
    labels = np.where(np.asarray(result.existence) > threshold, np.asarray(result.labels), -1)
    style = {"linewidth": 1.2, "marker": "o", "markersize": 4, "markevery": [-1], **style}
    lines: list[Artist] = []
    for label in np.unique(labels[labels >= 0]):
        steps, slots = np.nonzero(labels == label)
        trajectory = np.full_like(means[: steps[-1] + 1, 0], np.nan)
        trajectory[steps] = means[steps, slots]
        lines += ax.plot(*_line_coordinates(trajectory, shown, angles), **style)
    return lines


def nees(
    ax: "Axes", result: History, states: Any, *, confidence: float = 0.95, **style: Any
) -> "Artist":
    """Draw the normalised estimation error squared (NEES) over time, with its consistency band.

        NEES = (x − m)ᵀ P⁻¹ (x − m)

    For a consistent filter in d dimensions, N times its mean over N runs is χ² with N d degrees of
    freedom (Bar-Shalom, Li and Kirubarajan, "Estimation with Applications to Tracking and
    Navigation").

    Args:
        ax: Where to draw.
        result: The result of one run, or of a `jax.vmap` over runs. Those are averaged, without any
            that have failed, which narrows the band.
        states: The true states, of shape (T, d) or (runs, T, d).
        confidence: The probability that the band holds under the χ² distribution.
        **style: For `plot`.
    """
    _check_axes(ax)
    from scipy.stats import chi2

    status = metrics.check_result(result, "result").status
    checks.parameter(confidence, "confidence")
    if not 0 < confidence < 1:
        raise ValueError(f"`confidence` must lie strictly between 0 and 1; got {confidence}.")
    if result.means is None:
        raise ValueError('This needs the `means` of `result`: run with save="moments".')
    states = _as_states(states, result)

    def nees_of_run(result: History, states: Any) -> Any:
        return metrics.nees(result, result._space.unflatten(states), average=False)

    nees_of_runs = jax.vmap(nees_of_run) if status.code.ndim else nees_of_run
    values = np.ma.masked_invalid(np.atleast_2d(nees_of_runs(result, states)))
    num_runs = np.maximum(values.count(0), 1)
    steps = np.arange(values.shape[1])
    degrees_of_freedom = num_runs * (states.shape[-1] - result._space.codimension)
    tail = (1 - confidence) / 2
    low = chi2.ppf(tail, degrees_of_freedom) / num_runs
    high = chi2.ppf(1 - tail, degrees_of_freedom) / num_runs
    ax.fill_between(steps, low, high, color="0.85", linewidth=0, zorder=0)
    ax.set(yscale="log", xlabel="step", ylabel="NEES")
    return ax.plot(steps, values.mean(0).filled(np.nan), **{"linewidth": 1, **style})[0]


def _check_axes(ax: Any) -> None:
    # `pyplot` itself, and wrappers of an Axes, can draw too.
    if isinstance(ax, type) or not hasattr(ax, "fill_between"):
        checks.instance(ax, (), "ax", "one matplotlib Axes, as from `_, ax = plt.subplots()`")


def _as_states(states: Any, result: History) -> Any:
    """The true states' coordinates. If the state is one number, they may lack its axis."""
    shape = result._space.flatten(result.means).shape
    if result._space.is_named:
        states = result._space.checked_flatten(states, "`states`")
    array = checks.numeric(states, "states")
    if (*array.shape, 1) == shape:
        return array[..., None]
    checks.shape(array, shape, "states", " to match `result`")
    return array


def _check_indices(
    indices: Sequence[int] | None, dimension: int, allowed: tuple[int, ...]
) -> list[int]:
    """The coordinates to show, by default all. Their number must be one of `allowed`."""
    shown = checks.indices(range(dimension) if indices is None else indices, "indices", dimension)
    if len(shown) not in allowed:
        counts = " or ".join(map(str, allowed))
        raise ValueError(f"`indices` must list {counts} of the {dimension} coordinates.")
    return list(shown)


def _line_coordinates(
    trajectory: Float[np.ndarray, "t d"], shown: list[int], angles: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The x and y to plot: the step and one coordinate, or two coordinates.

    A NaN breaks the line wherever an angle wraps between π and −π.
    """
    angle_changes = np.diff(trajectory[:, [i for i in shown if i in angles]], axis=0)
    breaks = 1 + np.flatnonzero((np.abs(angle_changes) > np.pi).any(1))
    columns = np.column_stack([np.arange(len(trajectory)), trajectory[:, shown]]).astype(float)
    x, y = np.insert(columns, breaks, np.nan, 0).T[-2:]
    return x, y


def _used_components(mixture: GaussianMixture) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, means and covariances of the components whose weight is not zero."""
    weights = np.asarray(mixture.weights)
    if np.isnan(weights).any():
        raise ValueError("`mixture` is NaN, as the density of a failed run is.")
    used = weights > 0
    return weights[used], np.asarray(mixture.means)[used], np.asarray(mixture.covariances)[used]


def _default_limits(mixture: GaussianMixture) -> Float[np.ndarray, "d 2"]:
    """Ranges that cover four standard deviations of every component of noticeable weight."""
    weights, means, covariances = _used_components(mixture)
    visible = weights > 1e-3 * weights.max()
    margins = 4 * np.sqrt(np.diagonal(covariances, 0, 1, 2))
    low = (means - margins)[visible].min(0)
    high = (means + margins)[visible].max(0)
    is_empty = low == high
    return np.column_stack([np.where(is_empty, low - 1, low), np.where(is_empty, high + 1, high)])


def _draw_contours(ax: "Axes", grid: list[np.ndarray], values: np.ndarray, style: dict) -> "Artist":
    """Draw the contours of the highest-density regions that hold `_CONTOUR_MASSES`."""
    # An empty line takes the next colour and appears in the legend, which contours do not.
    (proxy,) = ax.plot([], [], color=style.pop("color", None), label=style.pop("label", None))
    colors = {} if "cmap" in style else {"colors": [proxy.get_color()]}
    x, y = grid
    cell_area = abs((x[1] - x[0]) * (y[1] - y[0]))
    descending = np.sort(values, None)[::-1]
    enclosed_masses = np.cumsum(descending, dtype=float) * cell_area
    levels = np.unique(np.interp(_CONTOUR_MASSES, enclosed_masses, descending))
    return ax.contour(x, y, values, **{"levels": levels, "linewidths": 1, **colors, **style})


def _draw_points(
    ax: "Axes", points: np.ndarray, weights: np.ndarray, limits: Any, style: dict
) -> Any:
    """Draw weighted points: a scatter plot in two dimensions, or a histogram in one."""
    used = weights > 0
    points = points[used]
    weights = weights[used]
    if points.shape[1] == 2:
        if limits is not None:
            ax.set(xlim=limits[0], ylim=limits[1])
        areas = min(20, 4000 / len(points)) * weights / weights.max()
        return ax.scatter(*points.T, **{"s": areas, "linewidths": 0, **style})
    num_bins = min(round(len(points) ** 0.5) + 1, 100)
    style = {"bins": num_bins, "histtype": "step", "density": True, **style}
    span = None if limits is None else tuple(limits[0])
    _, _, patches = ax.hist(points[:, 0], range=span, weights=weights, **style)
    return patches[0]  # type: ignore[index]


def _draw_ellipses(
    ax: "Axes", means: np.ndarray, covariances: np.ndarray, radius: float, style: dict
) -> "Artist":
    """Draw the ellipses (x − m)ᵀ P⁻¹ (x − m) = radius²."""
    from matplotlib.collections import LineCollection

    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    factors = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]
    angles = np.linspace(0, 2 * np.pi, 65)
    circle = radius * np.stack([np.cos(angles), np.sin(angles)])
    curves = means[..., None] + factors @ circle
    lines = LineCollection(list(curves.mT), **{"linewidth": 0.8, **style})
    ax.add_collection(lines)
    ax.autoscale_view()
    return lines
