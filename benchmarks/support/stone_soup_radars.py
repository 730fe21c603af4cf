"""Stone Soup's global nearest neighbour tracker and Kalman smoother, for `air_traffic`."""

import datetime

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator, SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.angle import Bearing
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.types.update import Update
from stonesoup.updater.kalman import ExtendedKalmanUpdater

from .air_traffic import RADARS, STDS, STEP

_START = datetime.datetime(2000, 1, 1)


def _detections(scene):
    """Its states are (east, its velocity, north, its velocity), and a bearing comes first."""
    radars = {
        name: CartesianToBearingRange(
            4, (0, 2), np.diag(STDS[::-1] ** 2), translation_offset=StateVector(place)
        )
        for name, place in RADARS.items()
    }
    for t in range(len(scene.states)):
        name, time = list(RADARS)[t % 3], _START + datetime.timedelta(seconds=t * STEP)
        points = (StateVector([Bearing(b), r]) for r, b in scene.scans[name][t])
        yield time, {Detection(y, time, radars[name]) for y in points}


def _row(state, label):
    step = round((state.timestamp - _START).total_seconds() / STEP)
    return step, label, np.array(state.state_vector[[0, 2], 0], float)


def track(scene, intensity, gate, min_points, patience, tentative_patience):
    """The (steps, labels, places) of the filtered tracks, and of the smoothed ones.

    A track is confirmed by `min_points` detections, and ends after `patience` seconds without one.
    A smoothed track runs from its first detection to its last, as ours do.
    """
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(intensity)] * 2)
    updater = ExtendedKalmanUpdater(None)
    near = DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), gate)
    associator = GNNWith2DAssignment(near)
    prior = GaussianState(np.zeros((4, 1)), np.diag([0, 140.0**2, 0, 140.0**2]))
    initiator = MultiMeasurementInitiator(
        prior_state=prior,
        deleter=UpdateTimeDeleter(datetime.timedelta(seconds=tentative_patience)),
        data_associator=associator,
        updater=updater,
        min_points=min_points,
        initiator=SimpleMeasurementInitiator(prior),
    )
    deleter = UpdateTimeDeleter(datetime.timedelta(seconds=patience))
    labels, filtered, smoothed = {}, [], []
    for _, tracks in MultiTargetTracker(
        initiator, deleter, _detections(scene), associator, updater
    ):
        filtered += [_row(x.state, labels.setdefault(x, len(labels))) for x in tracks]
    for whole, label in labels.items():
        last = max(i for i, state in enumerate(whole) if isinstance(state, Update))
        states = KalmanSmoother(motion).smooth(Track(list(whole[: last + 1])))
        smoothed += [_row(state, label) for state in states]
    return [tuple(map(np.array, zip(*rows, strict=True))) for rows in (filtered, smoothed)]
