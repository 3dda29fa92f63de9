"""Assembling the estimator with one window: sigma, the strength, and the draws of the start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .. import limits
from ..arrays import Array, apply, evenly
from ..curves.kriging import Kriging
from ..curves.local import Hierarchical, LocalBayes
from ..engines.base import Engine, Evidence, LocalModel
from ..engines.gamma import conjugate
from ..engines.gaussian import least_squares
from ..engines.newton import laplace
from ..errors import LocalBayesError
from ..priors import strengths
from ..priors.prior import Prior
from ..priors.shrinkage import Windows
from ..records import Points, Sample
from ..starts.named import Start
from ..windows.axes import Axes
from ..windows.polynomials import monomials
from ..windows.rules import Search
from .choice import choose_window, given_window
from .outcome import Candidate, Estimate, Finding, Variance
from .plan import Plan

_NO_WEIGHT = "Every row lies on the edge of its cell, where it has no weight. Use kernel='uniform'."
_AUTOMATIC = Prior("stein")
_SHARPER = 0.8  # the share of the automatic sigma^2 below which a window has seen more
_EXACT_ANCHORS, _SAMPLED_ANCHORS = 4096, 1024


@dataclass(frozen=True)
class Noise:
    """The automatic fit's error variance, which is free of an oversmoothing window's bias."""

    scale: Callable[[], float]
    variance: Variance | None


@dataclass(frozen=True)
class LocalSigma:
    curve: LocalBayes

    def __call__(self, points: Points) -> Array:
        return self.curve.windows(points, self.curve.draws[:1])[0].noise / self.curve.scale


def _engine(plan: Plan, order: int, dimension: int) -> Engine:
    if plan.family.plain.linear:
        return least_squares
    log_linear = order == 1 and dimension == 1 and plan.correction == "taylor" and not plan.flat
    gamma = plan.family.plain.counts and plan.prior is not None and (order == 0 or log_linear)
    return conjugate if gamma else laplace


def _cells(model: LocalModel, counts: Array) -> tuple[LocalModel, Points]:
    """The model with equal cells as groups, each its own window; and their midpoints."""
    axes, points = model.axes, model.sample.points
    width = np.array([axis.length for axis in axes]) / counts
    low = np.array([0 if axis.period else axis.low for axis in axes])
    place = np.clip(((points.x - low) / width + 1e-9).astype(int), 0, counts - 1)
    cell = np.ravel_multi_index(tuple(place.T), tuple(counts))
    used, first = np.unique(cell, return_index=True)
    # The ball round a cell; groups keep its window from reaching into the next.
    window = replace(
        model.window, h=width * np.sqrt(len(axes)), span=None, stretch=None, closed=True
    )
    sample = replace(model.sample, points=replace(points, group=cell))
    midpoints = points.take(first).moved(low + (place[first] + 0.5) * width)
    return replace(model, sample=sample, window=window), replace(midpoints, group=used)


def _pooled_scale(
    plan: Plan, evidence: Evidence, share: Array, search: Search, noise: Noise
) -> float:
    """(2.5) and (3.6), with tr(S^-1 T) taken off s0 so that they hold for every kernel."""
    if plan.prior is not None and plan.prior.sigma is not None:
        return plan.prior.sigma**2
    if plan.family.dispersion is not None:
        return plan.family.dispersion
    if (share * evidence.dof).sum() < 0.02 * (share * evidence.rows).sum():
        return noise.scale()  # the windows interpolate, and leave nothing to estimate sigma from
    working = search.working
    scale = share @ evidence.rss / (share @ evidence.dof) * working.count.sum() / working.n
    return float(max(scale, working.floor / working.n))


def _bayes_scale(
    prior: tuple[float, float], evidence: Evidence, surprise: Array, share: Array
) -> tuple[float, float]:
    """8.2: sigma^2 and the t distribution's degrees of freedom. `surprise` is rho(x) P0(x)."""
    degrees = prior[0] + share @ evidence.rows
    return float(max((prior[1] + share @ (evidence.rss + surprise)) / degrees, 1e-300)), float(
        degrees
    )


def _draws(plan: Plan, prior: Prior, start: Start, engine: Engine) -> Array:
    """The estimate, then the start curves that step (e) averages over."""
    if (
        not prior.start_uncertainty
        or not len(start.params)
        or (plan.flat and plan.correction == "taylor")
    ):
        return start.params[None]
    exact = not isinstance(prior.strength, str) and engine is least_squares
    exact = exact and plan.correction != "multiplicative" and plan.start.kind != "nonlinear"
    return np.vstack(
        [
            start.params,
            start.sigma_points() if exact or plan.prior is None else start.draws(plan.seed),
        ]
    )


def _misfit(model: LocalModel, scale: float) -> float:
    """The start's mean squared residual on the link scale."""
    sample = model.sample
    eta = model.start.values(sample.points)[:, 0] + sample.offset
    score, weight = model.family.derivatives(sample.y, sample.weight, eta)
    information = float(weight.sum() / sample.count.sum())
    if not model.family.linear:
        return min(scale / information, 1.0)
    return max(
        float((score**2 / weight + sample.scatter).sum() / weight.sum()), scale / information
    )


def _kriging(
    plan: Plan, prior: Prior, model: LocalModel, anchors: Sample, search: Search, noise: Noise
) -> Kriging:
    lengths = np.array([axis.length for axis in model.axes])
    counts = np.ceil(np.minimum(lengths / model.window.h, 1e6) - 1e-9).astype(int).clip(1)
    if counts.prod() > limits.CORRELATED_CELLS:
        raise LocalBayesError(
            f"structure='correlated' takes at most {limits.CORRELATED_CELLS:,} cells, and this "
            f"call makes {counts.prod():,}. Use fewer cells or a wider h."
        )
    if not plan.family.linear:
        model = replace(model, engine=laplace)
    cells, midpoints = _cells(model, counts)
    draws = _draws(plan, prior, model.start, model.engine)
    evidence = cells.evidence(midpoints, draws)
    used = np.flatnonzero(evidence.rows > 0)
    if not len(used):
        raise LocalBayesError(_NO_WEIGHT)
    evidence, midpoints = Evidence(*(field[used] for field in evidence)), midpoints.take(used)
    ones = np.ones(len(used))
    scale = _pooled_scale(plan, evidence, ones, search, noise)
    strength = None if isinstance(prior.strength, str) else float(np.ravel(prior.strength)[0])
    curve = Kriging.fit(model, cells, midpoints, evidence, draws, anchors, scale, strength)
    if prior.sigma_prior is not None:
        scale, degrees = _bayes_scale(
            prior.sigma_prior, evidence, curve.surprise() * ones / len(ones), ones
        )
        curve = replace(curve, scale=scale, degrees=degrees)
    return curve


def _local_bayes(
    plan: Plan, prior: Prior, model: LocalModel, anchors: Sample, search: Search, noise: Noise
) -> tuple[LocalBayes, Evidence]:
    automatic, dimension = plan.prior is None, len(model.axes)
    source, points, share = model, anchors.points, anchors.count
    if prior.cells is not None:
        source, points = _cells(model, np.full(dimension, prior.cells))
        share = np.ones(len(points))
    draws = _draws(plan, prior, model.start, model.engine)
    known = not isinstance(prior.strength, str)
    size = 1 if model.engine is conjugate else model.window.size
    strength = np.ravel(prior.strength) * 1.0 if known else np.zeros(1)
    if prior.structure == "diagonal" and size > 1:
        strength = np.broadcast_to(strength, model.window.order + 1)
    variance = noise.variance if automatic else "local" if plan.variance == "local" else None
    # Provisional: enough to gather the evidence from which sigma and the strength are estimated.
    curve = LocalBayes(
        model,
        draws,
        anchors,
        scale=noise.scale() if automatic else 1.0,
        shrinkage=strengths.known(strength),
        structure=prior.structure,
        known=known,
        frozen=automatic,
        variance=variance or "constant",
        doubt=0.0,
        ridge=np.zeros(size),
    )
    windows, evidence = curve.windows(points, draws[:1] if known or automatic else draws, source)
    scale = _pooled_scale(plan, evidence, share, search, noise)
    if automatic:  # the window's own sigma is used only if it is clearly the smaller
        left = float(share @ (evidence.dof / np.maximum(evidence.rows, 1e-300)))
        left *= model.sample.count.sum() / share.sum()
        level = 1 if noise.variance is None else np.average(noise.variance(points), weights=share)
        clear = scale < noise.scale() * level * (_SHARPER - 3 * np.sqrt(2 / max(left, 1)))
        scale = scale / level if clear else noise.scale()
    misfit = _misfit(model, scale)
    proper = known and not plan.flat  # an empty window then has the prior's own variance
    curve = replace(curve, scale=scale, doubt=0.0 if proper else misfit)
    width = model.window.h * np.median(model.neighbours.stretch(anchors.points))
    if automatic:
        # Slopes get the weak prior that the start's misfit suggests, to steady thin windows.
        reach = np.minimum(width, [axis.length for axis in model.axes]) / model.window.unit / 2
        sizes = [
            np.prod(reach[list(term)]) ** 2 * bool(term)
            for term in monomials(dimension, model.window.order)
        ]
        curve = replace(curve, ridge=0.02 * scale / misfit * np.array(sizes))
    windows = replace(windows, noise=curve.noise(points, evidence))
    # Each row counts once, whether in one cell or spread over the windows that hold it.
    once = (
        share
        if prior.cells
        else share / np.maximum(evidence.rows, 1e-300) * model.sample.count.sum() / share.sum()
    )
    if not known:
        parameters = float(once @ windows.rank)
        rule = {**strengths.DIRECT, **strengths.MODELLED}[str(prior.strength)]
        if not windows.rank.any():
            raise LocalBayesError(_NO_WEIGHT)
        curve = replace(
            curve,
            shrinkage=rule(strengths.Anchors(windows, share, parameters, model.window, width)),
        )
    if prior.sigma_prior is not None:
        scale, degrees = _bayes_scale(prior.sigma_prior, evidence, _surprise(curve, windows), once)
        curve = replace(curve, estimated=curve.scale, scale=scale, degrees=degrees)
    return curve, evidence


def _surprise(curve: LocalBayes, windows: Windows) -> Array:
    """rho(x) P0(x), or above order 0 the quadratic form of (3.5)."""
    score = windows.score[:, 0]
    change = apply(curve.gain(windows, frozen=True)[:, 0], score)
    return ((windows.flat[:, 0] - change) * score).sum(axis=1)


def fit_windowed(
    plan: Plan, axes: Axes, sample: Sample, start: Start, search: Search, noise: Noise
) -> Estimate:
    """`search` holds the automatic fit to the same rows."""
    if plan.correction != "taylor":
        base = start.values(search.working.points)[:, 0]
        search = replace(search, working=search.working.less(base), pilot=search.pilot - base)
    window, findings = choose_window(
        plan, given_window(plan, axes, sample.points, sample.count), search
    )
    correction = (
        "additive"
        if plan.correction == "multiplicative" and not plan.family.linear
        else plan.correction
    )
    model = LocalModel(
        sample,
        plan.family.plain,
        start,
        correction,
        axes,
        window,
        _engine(plan, window.order, len(axes)),
    )
    size = len(sample.y)
    anchors = sample.take(evenly(size, size if size <= _EXACT_ANCHORS else _SAMPLED_ANCHORS))
    prior = plan.prior or _AUTOMATIC
    curve: Hierarchical
    variance, reach = noise.variance if plan.prior is None else None, None
    if prior.structure == "correlated":
        curve = _kriging(plan, prior, model, anchors, search, noise)
        reach = curve.reach
    else:
        curve, evidence = _local_bayes(plan, prior, model, anchors, search, noise)
        variance = LocalSigma(curve) if curve.variance == "local" else variance
        findings += _window_findings(
            model, anchors, evidence if prior.cells is None else None, curve, search
        )
    few = anchors.take(evenly(len(anchors.y), 512))
    width = window.h * np.median(model.neighbours.stretch(few.points))
    weight = float(np.average(curve.parts(few.points).start_weight, weights=few.count))
    candidate = Candidate(plan.start.label, width, window.order, weight, np.nan, 1.0)
    return Estimate(
        curve=curve,
        scale=curve.scale,
        window=window,
        width=width,
        candidates=[candidate],
        search=search,
        starts={None: start},
        variance=variance,
        findings=findings,
        reach=reach,
        sharper=plan.prior is None and curve.scale < noise.scale(),
    )


def _window_findings(
    model: LocalModel, anchors: Sample, evidence: Evidence | None, curve: LocalBayes, search: Search
) -> list[Finding]:
    if evidence is None:
        evidence = curve.windows(anchors.points, curve.draws[:1])[1]
    findings = []
    thin = np.average(evidence.dof < 0.25, weights=anchors.count)
    if thin > 0.3:
        usable = search.factors(replace(model.window, span=None, stretch=None), spare=6)[0]
        findings.append(Finding("thin", (thin, model.window.h * usable)))
    if evidence.unstable.any():
        findings.append(Finding("unstable", anchors.points.x[evidence.unstable > 0]))
    return findings
