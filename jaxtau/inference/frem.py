"""Forward-reverse EM (Bayer, Moraes, Tempone and Vilanova 2016; Moraes, chapter 9)."""

import dataclasses

import numpy as np

from jaxtau.arrays import number_between, whole_number
from jaxtau.errors import InputError, unknown_name, warn
from jaxtau.inference.bridges import Bridged, Bridges
from jaxtau.inference.found import Found, LogLikelihood, covariance_of
from jaxtau.inference.maximisation import information_at, move
from jaxtau.inference.ode_start import ode_start
from jaxtau.inference.sampler import Sampler
from jaxtau.inference.study import Study
from jaxtau.inference.transitions import Transitions
from jaxtau.progress import Progress

_WINDOW = 4  # The iterations that are averaged, and judged for convergence.


@dataclasses.dataclass(frozen=True)
class FREM:
    """Maximum likelihood for counts that are observed completely and exactly.

    Phase I matches ODEs. Phase II is Monte Carlo EM on bridges between the observations, sped up by
    Louis's method. It stops when the chains agree and have settled.

    Args:
        chains: how many, from starts up to three times above and below the guess.
        variation: the coefficient of variation sought for each interval's probability.
        max_paths: the most paths each way in one interval. If too few meet even then, paths that
            nearly meet are used.
        ode_start: phase I as one "joint" fit, as the mean of a fit to each of the "intervals", or
            None to skip it.
        r_hat: the value of Gelman and Rubin's statistic below which the chains agree.
        max_iterations: the limit on phase II.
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

    def _sampler(self, study: Study) -> Sampler:
        if not study.complete:
            raise InputError(
                "FREM needs every species that matters in every row, with no noise. Use "
                "ParticleFilter(), or leave out method=."
            )
        return Sampler(Bridges(study, Transitions.of(study)), self.variation, self.max_paths)

    def evaluate(self, study: Study) -> LogLikelihood:
        """The log-likelihood at the study's values."""
        sampler = self._sampler(study)
        sampler(study.guess[None])  # To set the sample sizes.
        return replicated(sampler, study.guess)[0]

    def maximise(self, study: Study) -> Found:
        """The estimate."""
        sampler, generator = self._sampler(study), np.random.default_rng(study.new_seed())
        bridges, shape = sampler.bridges, (self.chains, len(study.wrt))
        even = np.linspace(-1, 1, self.chains)
        offsets = generator.permuted(np.broadcast_to(even[:, None], shape), axis=0)
        points = study.guess + np.log(3) * offsets
        history, gains, levels, settled = [points], [], [], 0
        if self.ode_start:
            # The ODEs can bring the chains to one point, from where R̂ would show nothing.
            history.append(points := ode_start(bridges, points, self.ode_start) + 0.15 * offsets)
        with Progress(None, study.progress, "iterations") as bar:
            for iteration in range(self.max_iterations):
                # Far from the estimate, many paths would be wasted on making a few meet.
                bridged = sampler(points, 16 * 1.4**iteration)
                moves = [
                    move(bridges, point, Bridged(*own))
                    for point, *own in zip(points, *bridged, strict=True)
                ]
                steps, scores, metrics = map(np.array, zip(*moves, strict=True))
                history.append(points := points + steps)
                gains.append(scores)
                levels.append(bridged.log_probability.sum(1))
                bar.report(iteration + 1)
                recent = np.array(history[-_WINDOW:])
                # Along an axis that the data do not fix, a standard error counts as 2.
                covariances = np.linalg.inv(metrics + np.eye(shape[1]) / 4)
                r_hat = _r_hat(recent, covariances.mean(0).diagonal())
                drift = np.mean(gains[-_WINDOW:], 0)
                gain = np.einsum("ci,cij,cj->c", drift, covariances, drift)
                calm = iteration > _WINDOW and np.all(gain < 0.04 * (shape[1] + 1))
                settled = settled + 1 if calm else 0
                if (settled and np.all(r_hat < self.r_hat)) or settled > 2 * _WINDOW:
                    break
        agree = np.all(r_hat < self.r_hat)
        point = (
            recent.mean((0, 1)) if agree else recent.mean(0)[np.mean(levels[-_WINDOW:], 0).argmax()]
        )
        likelihood, bridged = replicated(sampler, point)
        # The larger sample is good for one more step, which is taken if it would show.
        step, score, _ = move(bridges, point, Bridged(*(part.mean(0) for part in bridged)))
        if settled and 0.01 < step @ score < 4:
            likelihood, bridged = replicated(sampler, point := point + step)
        sets = (Bridged(*own) for own in zip(*bridged, strict=True))
        information = np.array([information_at(bridges, point, own)[2] for own in sets])
        problem = ""
        if not settled:
            problem = "the estimates were still moving. Raise max_iterations, or lower variation"
        elif not np.all((r_hat < self.r_hat) | covariance_of(information)[1]):
            problem = (
                "the chains settled at different points, and the best is given. Try other starts"
            )
        return Found(point, likelihood, information, np.array(history), problem, r_hat)


def _r_hat(recent: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Chains within a tenth of a standard error agree, however little they move."""
    within = recent.var(0, ddof=1).mean(0) + 0.01 * np.abs(variances) + 1e-12
    return np.sqrt(1 - 1 / len(recent) + recent.mean(0).var(0, ddof=1) / within)


def replicated(sampler: Sampler, point: np.ndarray) -> tuple[LogLikelihood, Bridged]:
    """The log-likelihood at a point, from several independent sets of bridges, and those sets."""
    sampler.sizes = np.minimum(1.5 * sampler.sizes, sampler.most)
    # Few intervals can afford more sets.
    bridged = sampler(np.tile(point, (int(np.clip(300 / len(sampler.sizes), 8, 32)), 1)))
    top = bridged.log_probability.max(0)
    ratios = np.exp(bridged.log_probability - top)
    mean = ratios.mean(0)
    variance = (ratios.var(0, ddof=1) / mean**2 / len(ratios)).sum()
    if (rough := bridged.smoothed.mean(0) > 0.25).any():
        labels = "; ".join(np.array(sampler.bridges.transitions.labels)[rough][:5])
        warn(
            f"Too few paths met in {rough.sum()} interval(s) ({labels}), so near misses were used "
            "and the likelihood is approximate. Those rows are very unlikely at these rates."
        )
    return LogLikelihood(
        float((top + np.log(mean)).sum() + variance / 2), float(1.96 * variance**0.5)
    ), bridged
