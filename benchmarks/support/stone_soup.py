"""Stone Soup's GM-PHD, JPDA and GOSPA, on a `plain_pmb.Linear` model."""

import datetime

import numpy as np
from stonesoup.dataassociator.probability import JPDA
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.gaussianmixture import GaussianMixtureHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.measures import Mahalanobis
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.mixturereducer.gaussianmixture import GaussianMixtureReducer
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State, TaggedWeightedGaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.pointprocess import PHDUpdater

from .plain_pmb import matched


def _time(step):
    return datetime.datetime(2000, 1, 1) + datetime.timedelta(seconds=step)


def _kalman(model):
    """The sensor must read the state's first coordinates."""
    motion = LinearGaussianTimeInvariantTransitionModel(model.f, covariance_matrix=model.q)
    sensor = LinearGaussian(len(model.f), tuple(range(len(model.r))), model.r)
    return KalmanPredictor(motion), KalmanUpdater(sensor)


def _detections(scan, step):
    return {Detection(y, timestamp=_time(step)) for y in scan if not np.isnan(y).any()}


def phd(model, scans, threshold=1e-5, merge_distance=4.0, gate=5.0, keeps_births=False):
    """Each step's weights, means and covariances. Without a `merge_distance`, nothing merges.

    By its tag "birth", Stone Soup drops a birth that was missed; Vo and Ma keep it. Under another
    tag it stays, but must first survive.
    """
    predictor, kalman = _kalman(model)
    near = DistanceHypothesiser(predictor, kalman, Mahalanobis(), missed_distance=gate)
    hypothesiser = GaussianMixtureHypothesiser(near, order_by_detection=True)
    updater = PHDUpdater(
        kalman,
        clutter_spatial_density=float(model.clutter),
        prob_detection=float(model.detection),
        prob_survival=float(model.survival),
    )
    reducer = GaussianMixtureReducer(
        prune_threshold=threshold,
        merge_threshold=merge_distance or 0,
        merging=merge_distance is not None,
        max_number_components=100,
    )
    # It would move the births once more, so they are moved back first.
    back = np.linalg.inv(model.f)
    births = back @ model.mean, back @ (model.covariance - model.q) @ back.T
    components, found = [], []
    for step, scan in enumerate(scans):
        rate = float(model.rate if step else model.first_rate)
        tag, rate = (f"born {step}", rate / model.survival) if keeps_births else ("birth", rate)
        birth = TaggedWeightedGaussianState(*births, _time(step - 1), weight=rate, tag=tag)
        hypotheses = hypothesiser.hypothesise(
            [*components, birth], _detections(scan, step), timestamp=_time(step)
        )
        components = list(reducer.reduce(updater.update(hypotheses)))
        columns = zip(*((float(x.weight), np.ravel(x.mean), x.covar) for x in components))  # noqa: B905
        found.append([np.array(x, float) for x in columns])
    return found


def jpda(model, scans, starts):
    """The last means. It is told the targets' first states, and makes and ends no track."""
    predictor, kalman = _kalman(model)
    hypothesiser = PDAHypothesiser(
        predictor,
        kalman,
        clutter_spatial_density=float(model.clutter),
        prob_detect=float(model.detection),
    )
    associator = JPDA(hypothesiser)
    tracks = [Track([GaussianState(x, np.eye(len(x)), _time(0))]) for x in starts]
    for step, scan in enumerate(scans[1:], 1):
        hypotheses = associator.associate(set(tracks), _detections(scan, step), _time(step))
        for track in tracks:
            states = [kalman.update(x) if x else x.prediction for x in hypotheses[track]]
            _, mean, covariance = matched(
                np.array([[float(x.probability) for x in hypotheses[track]]]),
                np.array([[np.ravel(x.mean) for x in states]], float),
                np.array([[x.covar for x in states]], float),
            )
            track.append(GaussianState(mean[0], covariance[0], _time(step)))
    return np.array([np.ravel(track.mean) for track in tracks], float)


def gospa(estimates, truths, cutoff, order):
    sets = ([State(x, _time(0)) for x in rows] for rows in (estimates, truths))
    found = GOSPAMetric(p=order, c=cutoff).compute_gospa_metric(*sets)[0].value
    return [found[name] for name in ("distance", "localisation", "missed", "false")]
