"""Forward-reverse EM."""

import dataclasses
from typing import Any

import numpy as np

from jaxtau.arrays import number_between, whole_number
from jaxtau.errors import InputError, unknown_name, warn
from jaxtau.inference.frem.chains import Chains
from jaxtau.inference.frem.forward_reverse import ForwardReverse, IntervalMeans
from jaxtau.inference.frem.joining import TILE
from jaxtau.inference.frem.maximisation import information_at, move
from jaxtau.inference.frem.ode_start import ode_start
from jaxtau.inference.frem.sampler import AdaptiveSampler
from jaxtau.inference.optimum import LogLikelihood, Optimum, covariance_of, curvatures_of
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.region import Region
from jaxtau.inference.transitions import Transitions
from jaxtau.progress import Progress
from jaxtau.results.sample_moments import Z_95

_MOST_PATHS = 3e6  # In the final sample, past which it grows no further.
_START_FACTOR = 3  # Chains begin up to this many times above and below the guess,
_SCATTER = 0.15  # and this far apart in log θ after phase I, so that R̂ has something to show.
# After these the variation sought falls, since noise is then what holds a chain up.
_EASY_ITERATIONS = 10
# A cap on each interval's paths, which lifts over so many iterations, since paths are wasted far
# from the estimate.
_FIRST_TILES, _TILE_GROWTH, _GROWING = 16, 1.4, 20
# A curvature with more than this share of noise gets more paths,
_ROUGH, _LEAST_CURVATURE = 0.1, 0.5
_MORE_PATHS = 2.5  # by this factor.
# Squared standard errors. A last step outside these is negligible, or is noise.
_WORTH_A_STEP, _TRUSTED_STEP = 0.005, 4
_FINAL_PATHS = 1.5  # The final sets have this many times the chains' paths.
# Intervals × sets, and enough sets for a variance.
_FINAL_GROUPS, _FEWEST_SETS, _MOST_SETS = 300, 8, 32
_MOST_CUT = 0.02  # The share of an interval's paths that may be cut off with no warning.
_OFTEN = 0.25  # The share of sets with near misses, past which an interval gets a warning.


@dataclasses.dataclass(frozen=True)
class FREM:
    """Maximum likelihood for counts that are observed completely and exactly.

    Phase I matches ODEs. Phase II is Monte Carlo EM on bridges between the observations, sped up by
    Louis's method. It stops when the chains agree and have settled.

    For a mass-action rate θ_j of its own, with a_j = θ_j h_j, a step of EM is
    θ_j ← Σ E[R_j] / Σ E[∫ h_j dt], over the intervals and given their ends.

    Args:
        chains: how many, from starts up to three times above and below the guess.
        variation: the coefficient of variation sought for each interval's probability.
        max_paths: the most paths each way in one interval. If too few meet even then, paths that
            nearly meet are used.
        ode_start: phase I as one "joint" fit, as the mean of a fit to each of the "intervals", or
            None to skip it.
        r_hat: the value of `Fit.r_hat` below which the chains agree.
        max_iterations: the limit on phase II.

    References:
        Moraes (2015), "Simulation and statistical inference of stochastic reaction networks with
            applications to epidemic models", PhD thesis, KAUST.
        Bayer, Moraes, Tempone and Vilanova (2015), "The forward-reverse algorithm for stochastic
            reaction networks with applications to statistical inference". It is chapter 9 of the
            thesis.
        Louis (1982), "Finding the observed information matrix when using the EM algorithm", Journal
            of the Royal Statistical Society B 44, 226–233.
    """

    _: dataclasses.KW_ONLY
    chains: int = 4
    variation: float = 0.15
    max_paths: int = 65_536
    ode_start: str | None = "joint"
    r_hat: float = 1.2
    max_iterations: int = 100

    def __post_init__(self) -> None:
        if self.ode_start not in ("joint", "intervals", None):
            raise unknown_name("ode_start", self.ode_start, ["joint", "intervals"], "FREM")
        vars(self).update(
            chains=whole_number(self.chains, "chains", 2, 64),
            variation=number_between(self.variation, "variation", 0, 0.5),
            max_paths=whole_number(self.max_paths, "max_paths", 128, 65_536),
            r_hat=number_between(self.r_hat, "r_hat", 1),
            max_iterations=whole_number(self.max_iterations, "max_iterations"),
        )

    def _sampler(self, problem: InferenceProblem) -> AdaptiveSampler:
        if not problem.complete:
            raise InputError(
                "FREM needs every species that matters in every row, with no noise and no "
                "incidence; and if the start is drawn, each path's first row at start=. Use "
                "ParticleFilter(), or leave out method=."
            )
        return AdaptiveSampler(
            ForwardReverse(problem, Transitions.of(problem)), self.variation, self.max_paths
        )

    def evaluate(self, problem: InferenceProblem) -> LogLikelihood:
        """The log-likelihood at the problem's values."""
        sampler = self._sampler(problem)
        sampler(problem.guess[None])  # To set the sample sizes.
        return replicated(sampler, problem.guess)[0]

    def maximise(self, problem: InferenceProblem) -> Optimum:
        """The estimate."""
        sampler, generator = self._sampler(problem), np.random.default_rng(problem.seeds.spawn())
        e_step, shape = sampler.e_step, (self.chains, len(problem.wrt))
        even, region = np.linspace(-1, 1, self.chains), Region(problem)
        offsets = generator.permuted(np.broadcast_to(even[:, None], shape), axis=0)
        points = region.toward(problem.guess, problem.guess + np.log(_START_FACTOR) * offsets)
        history = [points]
        if self.ode_start:
            matched = region.toward(points, ode_start(e_step, points, self.ode_start))
            history.append(region.toward(matched, matched + _SCATTER * offsets))
        chains = Chains(history)
        with Progress(None, problem.setup.progress, "iterations") as bar:
            for iteration in range(self.max_iterations):
                sampler.variation = (
                    self.variation * min(_EASY_ITERATIONS / (iteration + 1), 1) ** 0.5
                )
                means = sampler(
                    history[-1], _FIRST_TILES * _TILE_GROWTH ** min(iteration, _GROWING)
                )
                each = zip(e_step.spreads(history[-1]), *means, strict=True)
                moves = (
                    move(e_step.halves.terms, spread, IntervalMeans(*own)) for spread, *own in each
                )
                steps, scores, metrics = map(np.array, zip(*moves, strict=True))
                steps, scores = region.steered(history[-1], steps, scores, metrics)
                chains.advance(steps, scores, metrics, means.log_probability.sum(1))
                bar.report(iteration + 1)
                agree = np.all(chains.r_hat < self.r_hat)
                if (chains.settled and agree) or chains.stuck_apart:
                    break
        nearest = chains.rivals[np.abs(chains.rivals - problem.guess).sum(1).argmin()]
        point = chains.ends.mean(0) if agree else nearest
        point = point if region.holds(point) else history[-1][0]
        point, likelihood, information = _refined(sampler, region, point, chains.settled > 0)
        covariance, vague = covariance_of(information)
        fault = ""
        if not chains.settled:
            fault = "the estimates were still moving. Raise max_iterations, or lower variation"
        elif not agree and not vague.any():
            fault = "the chains settled at different points. Try other starts"
        # A curved ridge can look flat in only some of the parameters that it frees.
        scattered = vague.any() & (np.ptp(chains.rivals, axis=0) ** 2 > 4 * covariance.diagonal())
        course = np.array(history)
        return Optimum(point, likelihood, information, course, fault, chains.r_hat, scattered)


def _refined(
    sampler: AdaptiveSampler, region: Region, point: np.ndarray, settled: bool
) -> tuple[Any, Any, np.ndarray]:
    """A point, its likelihood and its information, from larger samples than the chains had.

    Where most of the information is missing, what is left is a small difference of noisy terms.
    """
    for last in (not settled, False, True):
        likelihood, means = replicated(sampler, point)
        terms, spread = sampler.e_step.halves.terms, sampler.e_step.spread(point)
        sets = (IntervalMeans(*own) for own in zip(*means, strict=True))
        information = np.array([information_at(terms, spread, own)[2] for own in sets])
        curvatures, _, noise = curvatures_of(information)
        newton = move(terms, spread, IntervalMeans(*(part.mean(0) for part in means)))
        (step,), (score,) = region.steered(point[None], *(part[None] for part in newton))
        affordable = TILE * sampler.sizes.sum() * len(information) < _MOST_PATHS
        rough = affordable and np.any(noise > _ROUGH * np.maximum(curvatures, _LEAST_CURVATURE))
        moved = _WORTH_A_STEP < step @ score < _TRUSTED_STEP
        if last or not (rough or moved):
            break
        point = point + step * moved
        if rough:
            sampler.sizes = _MORE_PATHS * sampler.sizes
            sampler.variation /= _MORE_PATHS
    return point, likelihood, information


def replicated(sampler: AdaptiveSampler, point: np.ndarray) -> tuple[LogLikelihood, IntervalMeans]:
    """The log-likelihood at a point, from several independent sets of bridges, and those sets."""
    sampler.sizes = np.minimum(_FINAL_PATHS * sampler.sizes, sampler.most)
    sets = int(np.clip(_FINAL_GROUPS / len(sampler.sizes), _FEWEST_SETS, _MOST_SETS))
    sampler.e_step.cut = 0.0
    means = sampler(np.tile(point, (sets, 1)))
    if sampler.e_step.cut > _MOST_CUT:
        warn(
            f"In some interval {sampler.e_step.cut:.0%} of the paths made far more jumps than its "
            "ends suggest, and were left out. If such paths can end as the data do, the result is "
            "wrong. Check it with ExactLikelihood() or ParticleFilter()."
        )
    top = means.log_probability.max(0)
    ratios = np.exp(means.log_probability - top)
    mean = ratios.mean(0)
    variance = (ratios.var(0, ddof=1) / mean**2 / len(ratios)).sum()
    if (rough := means.smoothed.mean(0) > _OFTEN).any():
        labels = "; ".join(np.array(sampler.e_step.transitions.labels)[rough][:5])
        warn(
            f"Too few paths met in {rough.sum()} interval(s) ({labels}), so near misses were used "
            "and the likelihood is approximate. Those rows are very unlikely at these rates."
        )
    return LogLikelihood(
        float((top + np.log(mean)).sum() + variance / 2), float(Z_95 * variance**0.5)
    ), means
