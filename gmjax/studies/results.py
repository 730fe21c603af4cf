"""What a Monte-Carlo study finds."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._jax.status import Status


def mean_and_error(values: Float[np.ndarray, " runs"]) -> str:
    """The mean of the runs that did not fail, and its standard error."""
    values = np.asarray(values, float)[~np.isnan(values)]
    if len(values) < 2 or np.isinf(values).any():
        return f"{values.mean():.3g}" if len(values) else "none"
    return f"{values.mean():.3g} ± {values.std(ddof=1) / np.sqrt(len(values)):.2g}"


class _Runs:
    status: Status

    @property
    def num_failed(self) -> int:
        return int(np.count_nonzero(self.status.code))

    def __repr__(self) -> str:
        return repr(Comparison({"": self}))


@dataclasses.dataclass(frozen=True, repr=False)
class StudyResult(_Runs):
    """One filter's metrics for each run, averaged over its steps; NaN where the run failed."""

    mse: Float[np.ndarray, " runs"]
    lpe: Float[np.ndarray, " runs"]
    nees: Float[np.ndarray, " runs"]
    status: Status

    def _columns(self) -> dict[str, np.ndarray]:
        return {"MSE": self.mse, "LPE": self.lpe, "NEES": self.nees}


@dataclasses.dataclass(frozen=True, repr=False)
class TrackingResult(_Runs):
    """The same for a tracker: the parts of the squared GOSPA, and the share of crowded steps."""

    localisation: Float[np.ndarray, " runs"]
    missed: Float[np.ndarray, " runs"]
    false: Float[np.ndarray, " runs"]
    crowded: Float[np.ndarray, " runs"]
    status: Status

    @property
    def gospa(self) -> Float[np.ndarray, " runs"]:
        """The root mean square over each run's steps."""
        return np.sqrt(self.localisation + self.missed + self.false)

    def _columns(self) -> dict[str, np.ndarray]:
        return {"GOSPA": self.gospa} | {
            name: x for name, x in vars(self).items() if name != "status"
        }


class Comparison(dict[str, Any]):
    """The results of several filters on the same runs, by name. It prints as a table."""

    def __repr__(self) -> str:
        rows = [["", "runs", "failed"]]
        for name, result in self.items():
            rows[0][3:], means = result._columns(), map(mean_and_error, result._columns().values())
            rows.append([name, str(len(result.status.code)), str(result.num_failed), *means])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def from_table(
    names: list[str] | None, table: Float[np.ndarray, "runs filters columns"], kind: type
) -> Any:
    """Each run's row holds, for each filter, the metrics, the fault and its step."""
    results = [
        kind(*metrics, Status(code.astype(np.int32), step.astype(np.int32)))
        for *metrics, code, step in table.transpose(1, 2, 0)
    ]
    return results[0] if names is None else Comparison(zip(names, results, strict=True))
