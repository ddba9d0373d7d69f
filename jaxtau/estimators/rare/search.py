"""What reactions that seldom fire could do to an estimate.

A sample's variance knows nothing of a reaction that none of its paths fired. So a few more paths
are run in which each such reaction is sped up until it does fire. Their likelihood ratios
L = Π_j b_j^(−R_j) exp((b_j − 1) ∫ a_j dt), for the boosts b_j, say how much such paths weigh.
On a large network the mean field's linear response stands in for them. Further paths do the same
for the rare outcomes of draws.
"""

from dataclasses import replace

import numpy as np

from jaxtau.arrays import MAX_COUNT, Named
from jaxtau.estimators.linearisation import linearisation_cost
from jaxtau.estimators.problem import EstimationProblem
from jaxtau.estimators.quantities import MOST_MOVED
from jaxtau.estimators.rare.dormant import FEW, pushes_by_draws, pushes_for
from jaxtau.estimators.rare.forcing import edges_of, probe_draws, tails_of
from jaxtau.estimators.rare.paths import Edges, ForcedPaths, RarePaths
from jaxtau.estimators.rare.probes import Probed, probe
from jaxtau.estimators.state import EstimatorState
from jaxtau.expressions import nodes as ex
from jaxtau.expressions.operations import evaluator
from jaxtau.kernels.kernel import kernel_of
from jaxtau.status import Status
from jaxtau.steppers.adaptive.costs import DEFAULT_COSTS
from jaxtau.steppers.base import Stepper
from jaxtau.steppers.exact.direct import Direct
from jaxtau.steppers.leaps.euler import Euler

_RARE = 0.1  # The chance in a path below which a pilot can miss a reaction, or see too little.
_EARLY = 1 / 8  # The share of the span that is tried first.
_NO_CULPRIT = "reaction or event"
_LINEARISED = (
    "The network is too large to probe, so rare reactions were judged by the mean field. Rare "
    "outcomes of draws, and reactions or events that no path woke, could not be checked."
)
_UNFORCED = (
    "The draws are too many, or the paths too dear, to force each draw. Some rare outcomes were "
    "judged by their moments alone, and could not be checked."
)
_FIRINGS = 1.5  # Of all boosted reactions in a path. More would leave few paths with just one.
_FEWEST, _MOST = 64, 1024  # Paths in a round,
_MOST_FORCED = 4096  # or in one that forces draws,
_ROUND = 3e8  # and the nanoseconds that it should take.
_EACH_TAIL, _MOST_TAILS = 8, 64  # The fewest paths for each, and the most tails that are forced.
_ROUNDS = 8  # Each can reach one reaction further along a chain of rare ones.
_FEWEST_LEAPS = 256.0  # In a path that stands in for an exact one.
_MANY = 256  # Reactions, past which a few dear paths could not try each, and tracking is slow.
_DEAREST_LINEARISATION = 1e11  # Nanoseconds. Past this, even dear probes are quicker.
_LONG = 10**6  # Steps that a boosted path may always take.
_DARK = 1e4  # The boost in each round for a law of time whose pulse no path has sampled.
_LONGER = 30  # A boosted path may take this many times the steps of the longest plain one.
# Factors by which a new boost, and an old one, call for another round,
_FIRST_BOOST, _FAR_OFF = 3, 10
_STRAGGLERS = 8  # though one in this many old ones may stay far off, as their exposures are noisy.


def _stepper_for(problem: EstimationProblem, state: EstimatorState, member: Stepper) -> Stepper:
    """Exact paths, unless the estimate does without them and they are dear."""
    if member.exact or not problem.span:
        return Direct()
    kernel, costs = kernel_of(problem.network), DEFAULT_COSTS
    leaps: float = max(_FEWEST_LEAPS, 4 * problem.span * problem.stiffness)
    leaping = max(4 * _ROUND / _FEWEST, leaps * costs.of_leap(kernel, kernel.reactions))
    dear = state.exact_jumps(problem) * costs.of_jump(kernel) > leaping
    # An odd share of the span keeps the mesh off the period of any rate.
    return Euler(problem.span / (leaps * 2**0.5)) if dear else Direct()


def _affordable(
    problem: EstimationProblem, stepper: Stepper, steps: float, most: int = _MOST
) -> int:
    """The paths of a round, if each takes so many steps."""
    cost = (steps + 100) * stepper.cost * DEFAULT_COSTS.of_jump(kernel_of(problem.network))
    return int(np.clip(_ROUND / cost, _FEWEST, most))


def forced_paths(problem: EstimationProblem, stepper: Stepper, steps: float, edges: Edges) -> int:
    """Those of a round that forces draws."""
    least = _EACH_TAIL * int(edges.possible.sum())
    return max(_affordable(problem, stepper, steps, _MOST_FORCED), least)


def _ratios(probed: Probed, boosts: np.ndarray) -> np.ndarray:
    logs = probed.exposure @ (boosts - 1) - probed.fired @ np.log(boosts)
    return np.exp(np.nan_to_num(logs).clip(None, 2 * _FIRINGS + 3))


def _chances(probed: Probed, ratios: np.ndarray) -> np.ndarray:
    """Roughly, that each reaction fires in a path of the network itself."""
    return ratios @ -np.expm1(-np.nan_to_num(probed.exposure)) / len(ratios)


def _retuned(probed: Probed, boosts: np.ndarray, rare: np.ndarray, timed: np.ndarray) -> np.ndarray:
    """Boosts that make each rare reaction likely on the paths where it can fire."""
    exposure = np.nan_to_num(probed.exposure)
    total, scale = exposure.sum(0), exposure.max(0) + 1e-300
    typical = scale * ((exposure / scale) ** 2).sum(0) / (total / scale + 1e-300)
    wanted = min(1.0, _FIRINGS / max(int(np.count_nonzero(rare & (total > 0))), 1))
    found = np.where(rare, np.maximum(wanted / (typical + 1e-300), 1), 1)
    return np.where(total > 0, found, np.where(timed, np.minimum(boosts * _DARK, _DARK**3), boosts))


def _is_settled(boosts: np.ndarray, tuned: np.ndarray) -> bool:
    """Whether no reaction needs its first boost, and hardly any needs a far different one."""
    change, new = np.abs(np.log(tuned / boosts)), boosts == 1
    return (
        not np.any(new & (change > np.log(_FIRST_BOOST)))
        and np.sum(change > np.log(_FAR_OFF)) <= np.sum(~new) // _STRAGGLERS
    )


def _linearised(problem: EstimationProblem) -> RarePaths:
    """A stand-in for each rare reaction's paths, from the mean field and its adjoint."""
    linearisation, order = problem.linearisation(), np.argsort(kernel_of(problem.network).order)
    exposure, weights = (part[0][order] for part in linearisation.on_cells(problem.times[-1:]))
    rare = problem.relevant & (exposure < _RARE)
    chance, effect = exposure[rare], np.abs(weights[rare]).T
    culprit = _culprit(problem, exposure * np.abs(weights).max(1) * rare)
    usual = np.nan_to_num(linearisation.values)
    found = RarePaths(chance, chance, effect, np.zeros_like(usual), usual, rare, culprit, 0.0)
    return found._replace(unchecked=_LINEARISED)


def _culprit(problem: EstimationProblem, blame: np.ndarray) -> str:
    return problem.network.reactions[blame.argmax()].label if blame.any() else _NO_CULPRIT


def _effects(
    problem: EstimationProblem, probed: Probed, usual: np.ndarray, far: float = MAX_COUNT
) -> np.ndarray:
    """(paths, columns). A path that failed is taken to have run so `far`, in any one direction."""
    species, nodes = problem.network.scope.counts, problem.quantities.nodes
    worst = problem.unseen
    for moved in [
        species,
        *([name] for name in ex.names_in(*nodes)[:MOST_MOVED] if name in species),
    ]:
        named = problem.values.named | dict.fromkeys(moved, np.float64(far))
        ends = [evaluator(named, problem.times)(node) + 0 * problem.times for node in nodes]
        worst = np.fmax(worst, np.abs(np.concatenate(ends) - usual).clip(None, 1e100))
    return np.where(np.isfinite(probed.values), np.abs(probed.values - usual), worst)


def _forced(
    problem: EstimationProblem,
    stepper: Stepper,
    edges: Edges,
    plain: Probed,
    found: RarePaths,
    boosts: np.ndarray,
    limit: int,
) -> ForcedPaths:
    """What the tails of draws could do. Half of the paths have their rare reactions boosted too."""
    paths, usual = forced_paths(problem, stepper, plain.steps.mean(), edges), found.usual
    halves = np.where(np.arange(paths)[:, None] // edges.possible.sum() % 2, boosts, 1)
    seen = np.where(np.isfinite(plain.values), plain.values, usual)

    def run(named: Named) -> Probed:
        return probe(problem, stepper, halves, paths, limit, _ROUNDS + 2, (), edges.tails, named)

    def weighed(probed: Probed, steady: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # What ordinary paths also do is in the variance already.
        outside = np.maximum(probed.values - seen.max(0), seen.min(0) - probed.values).clip(0)
        overflowed = (probed.status == Status.OVERFLOW)[:, None]
        whole = np.where(
            overflowed, *(_effects(problem, probed, usual, n) for n in (MAX_COUNT, limit))
        )
        effect = np.where(steady[:, None] | ~np.isfinite(outside), whole, outside)
        # Any other failure is an error once a sample holds it, and has no value to be lacking.
        effect[probed.failed & ~probed.ran_away] = 0
        return 2 / (1 + 1 / (_ratios(probed, boosts) + 1e-300)), effect

    return probe_draws(problem, edges, run, paths, weighed)


def _soon_all_fired(problem: EstimationProblem, stepper: Stepper) -> tuple[bool, float]:
    """Whether the first part of some paths shows that nothing is rare or dormant, and its steps."""
    if problem.stop or problem.network.structure.acting or not stepper.exact:
        return False, 0.0
    early = np.full_like(problem.times, problem.start + _EARLY * problem.span)
    boosts = np.ones(len(problem.network.reactions))
    probed = probe(replace(problem, times=early), stepper, boosts, _FEWEST, problem.max_steps, 0)
    common = (_chances(probed, np.ones(_FEWEST)) >= _RARE) & ((probed.exposure > 0).sum(0) >= FEW)
    return bool(common[problem.relevant].all()), float(probed.steps.sum())


def find_rare(problem: EstimationProblem, state: EstimatorState, member: Stepper) -> RarePaths:
    """Probe a problem, whose estimate runs paths of the stepper `member`."""
    network, kernel = problem.network, kernel_of(problem.network)
    large = kernel.reactions > _MANY and linearisation_cost(kernel) < _DEAREST_LINEARISATION
    if (
        large
        and state.exact_jumps(problem) * DEFAULT_COSTS.of_jump(kernel) * kernel.reactions
        > 4 * _ROUND
    ):
        return _linearised(problem)
    stepper = _stepper_for(problem, state, member)
    boosts, (fired_soon, early) = np.ones(len(network.reactions)), _soon_all_fired(problem, stepper)
    if fired_soon:
        zero, none = np.zeros_like(problem.unseen), np.zeros((len(problem.unseen), 0))
        return RarePaths(none[0], none[0], none, zero, zero, boosts == 0, _NO_CULPRIT, early)
    timed = problem.relevant & np.array([law.factor.timed for law in network.structure.laws], bool)
    tails = tails_of(problem, in_reactions=stepper.exact)[:_MOST_TAILS]  # A leap has no occasions.
    complete = tails == tails_of(problem)
    probed = plain = probe(problem, stepper, boosts, _FEWEST, problem.max_steps, 0, (), tails)
    finite = np.isfinite(plain.values)
    usual = np.where(finite, plain.values, 0).sum(0) / np.maximum(finite.sum(0), 1)
    limit = int(min(problem.max_steps, max(_LONG, _LONGER * plain.steps.max())))
    work = early + plain.steps.sum()
    rare = problem.relevant & (_chances(plain, np.ones(_FEWEST)) < _RARE)
    for round_ in range(1, _ROUNDS + 1):
        tuned = _retuned(probed, boosts, rare, timed)
        # A boosted path can be far longer than the others, so a small round comes first.
        paths = _affordable(problem, stepper, probed.steps.mean()) if round_ > 1 else _FEWEST
        if _is_settled(boosts, tuned) and paths < 2 * len(probed.steps):
            break
        boosts, probed = tuned, probe(problem, stepper, tuned, paths, limit, round_, (), tails)
        work += probed.steps.sum()
    dormant, able = np.zeros_like(usual), (probed.exposure > 0).sum(0) >= FEW
    if pushes := pushes_for(problem, probed, problem.relevant & ~able) + pushes_by_draws(
        problem, probed, complete
    ):
        paths = min(
            max(4 * len(pushes), _FEWEST), _affordable(problem, stepper, plain.steps.mean())
        )
        woken = probe(problem, stepper, np.ones_like(boosts), paths, limit, _ROUNDS + 1, pushes)
        # A push can make a state that no path could reach, so a failure there proves nothing.
        dormant = np.fmax.reduce(np.abs(woken.values - usual), 0, initial=0)
        work += woken.steps.sum()
    ratios, fired = _ratios(probed, boosts), rare & (probed.fired > 0)
    chances, hit = _chances(probed, ratios), fired.any(1)
    weight, effect = ratios[hit] / len(ratios), _effects(problem, probed, usual)[hit].T
    chance = np.where(fired[hit], chances, 1).min(1, initial=1)
    culprit = _culprit(problem, (weight * effect.max(0)) @ (fired[hit] & (boosts > 1)))
    found = RarePaths(weight, chance, effect, dormant, usual, rare, culprit, float(work))
    if tails and not probed.failed.all():
        edges = edges_of(problem, tails, probed)
        if edges.possible.any():
            draws = _forced(problem, stepper, edges, plain, found, boosts, limit)
            found = found._replace(draws=draws, work=found.work + draws.work)
    return found if complete else found._replace(unchecked=_UNFORCED)


def probe_once(problem: EstimationProblem, state: EstimatorState, member: Stepper) -> RarePaths:
    """`find_rare`, unless the state holds its answer already."""
    state.rare = state.rare or find_rare(problem, state, member)
    return state.rare
