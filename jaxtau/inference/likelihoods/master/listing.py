"""Listing the states in a box, and every way from one to another, for any fitted values."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtau.deterministic.master.far_modes import Drift, probes
from jaxtau.deterministic.master.outcomes import distinct_rows, laid_out
from jaxtau.deterministic.master.state_space import evaluate_at
from jaxtau.deterministic.windows import examined_states
from jaxtau.errors import InputError, TooLargeError
from jaxtau.expressions.laws.moments import typical
from jaxtau.expressions.nodes import ONE, Node
from jaxtau.expressions.operations import evaluator
from jaxtau.expressions.smoothness import leaves_in
from jaxtau.inference.likelihoods.master.moves import Cases, Listed, listed
from jaxtau.inference.likelihoods.master.plan import LATE_TIME, box_of, firings, require_fixed
from jaxtau.inference.likelihoods.master.surface import (
    Beyond,
    Classes,
    Jumps,
    MasterSurface,
    Transfer,
)
from jaxtau.inference.problem import InferenceProblem
from jaxtau.kernels.kernel import kernel_of
from jaxtau.kernels.xla import FAN
from jaxtau.memory import require_memory
from jaxtau.model.pairs import laws_of
from jaxtau.model.structure import Assignments

_SPARE_VALUES = 64  # Of a draw, past those that could span the box.
MOST_STATIONARY = 3000  # States. Their law takes a dense factorisation.


class _Moves(NamedTuple):
    """From some states, with the counts that each leads to."""

    source: np.ndarray
    case: np.ndarray
    after: np.ndarray
    found: Listed


class _Lister:
    def __init__(self, problem: InferenceProblem, level: int, limit: int) -> None:
        self.problem, self.network, self.limit = problem, problem.network, limit
        self.structure = structure = problem.network.structure
        self.cohorts, self.stages = problem.staged
        self.inputs, self.named = problem.inputs(self.cohorts), problem.values(problem.guess).named
        self.needed = np.isin(structure.species, problem.needed)
        self.changing = (problem.moved | problem.varied | set(structure.assigned_parameters)) - set(
            structure.species
        )
        self.change = structure.stoichiometry(structure.species) * self.needed
        self.effects = {effect.reaction: effect for effect in structure.effects}
        self.events = [self._counts(rule.assignments) for rule in structure.events]
        for label, nodes in [
            *(
                (self.network.reactions[j].label, own.expressions)
                for j, own in self.effects.items()
            ),
            *(
                (e.label, dict(own).values())
                for e, own in zip(self.network.events, self.events, strict=True)
            ),
        ]:
            require_fixed(nodes, self.changing, label)
        self.drawn = self._counts(structure.start)
        require_fixed(dict(self.drawn).values(), problem.moved | problem.varied, "start")
        self.box = box_of(problem, self.named, self._firsts(0), level)
        self.most = int(self.box.high[self.needed].max(initial=0)) + _SPARE_VALUES
        self._weights = np.random.default_rng(0).integers(0, 2**63, len(self.needed)) * 2 + 1

    def _counts(self, assignments: Assignments) -> Assignments:
        return tuple(own for own in assignments if own[0] in self.problem.needed)

    def _firsts(self, reach: int) -> np.ndarray:
        """Each cohort's initial counts, with the fitted ones up to `reach` from their guesses."""
        inputs, whole, found = self.inputs, self.problem.coordinates.whole, []
        offsets = [range(-reach, reach + 1) if own else [0] for own in whole]
        if (size := (2.0 * reach + 1) ** whole.sum()) > self.limit:
            raise self._too_many(int(size))
        values = self.problem.unknowns.guesses + np.array(list(itertools.product(*offsets)))
        values = np.where(whole, values.round(), values)
        for row, columns, known in zip(
            inputs.table, inputs.columns, self.cohorts.known, strict=True
        ):
            named = dict(inputs.arrays) | dict(
                zip((*inputs.species, *inputs.parameters), row, strict=True)
            )
            named |= {
                n: values[:, k] for n, k in zip(inputs.targets, columns, strict=True) if k >= 0
            }
            for name, node in (*inputs.derived, *((n, typical(v)) for n, v in self.drawn)):
                named[name] = evaluator(named, inputs.start)(node)
            x = np.column_stack([np.broadcast_to(named[n], len(values)) for n in inputs.species])
            found.append(np.where(np.isnan(known), np.nan_to_num(x), known))
        return np.concatenate(found).round().astype(np.int64) * self.needed

    def _too_many(self, found: int) -> TooLargeError:
        late = f" {LATE_TIME}" if np.isinf(self.stages.time).any() else ""
        return TooLargeError(
            f"The exact likelihood needs at least {found:,} states, and the limit here is "
            f"{self.limit:,}. Use ParticleFilter() or MomentLikelihood().{late}"
        )

    def _listed(self, nodes: Sequence[Node], states: np.ndarray) -> Listed:
        return listed(nodes, self.structure.species, states, self.named, self.most)

    def _set(self, assignments: Assignments, states: np.ndarray) -> _Moves:
        found = self._listed([node for _, node in assignments], states)
        after = states[found.source]
        after[:, [self.structure.species.index(n) for n, _ in assignments]] = found.results[
            found.case
        ]
        return _Moves(found.source, found.case, after, found)

    def _possible(self, states: np.ndarray) -> np.ndarray:
        """Where each reaction can fire, at some time and for some fitted values."""
        return evaluate_at(self.network, self._tests, states, self.named, self.problem.start) > 0

    @functools.cached_property
    def _tests(self) -> list[Node]:
        return [
            law.guard(ONE)
            if law.factor.timed or self.changing & set(leaves_in(law.factor))
            else whole
            for law, whole in zip(self.structure.laws, laws_of(self.network), strict=True)
        ]

    def _burst(self, j: int, states: np.ndarray, possible: np.ndarray) -> _Moves:
        found = self._listed(self.effects[j].expressions, states)
        change = np.tile(self.change[j], (len(found.results), 1))
        for term, sizes in zip(self.effects[j].now, found.results.T, strict=True):
            change[:, self.structure.species.index(term.species)] += term.sign * sizes
        source, case = (own[possible[found.source]] for own in (found.source, found.case))
        return _Moves(source, case, states[source] + change[case] * self.needed, found)

    def _successors(self, states: np.ndarray) -> np.ndarray:
        possible = self._possible(states)
        each = [self._burst(j, states, possible[j]).after for j in self.effects]
        possible[list(self.effects)] = False
        reaction, source = np.nonzero(possible)
        each += [self._set(own, states).after for own in self.events if own]
        each += [states * ~self.structure.incidence_rows] * bool(self.problem.incidence)
        return np.concatenate([states[source] + self.change[reaction], *each])

    def explore(self) -> None:
        """List all that can be reached."""
        frontier, seen, pieces = self._firsts(self.most - _SPARE_VALUES), set[int](), []
        if self.drawn and not self.cohorts.given.all():
            self.start = self._set(self.drawn, self._firsts(0)[:1])
            columns = np.isin(self.structure.species, list(dict(self.drawn)))
            drawn = self.start.after[
                self.box.holds(np.where(columns, self.start.after, self.box.low))
            ]
            others = distinct_rows(frontier * ~columns)[0]
            if len(drawn) * len(others) > 16 * self.limit:
                raise self._too_many(len(drawn) * len(others))
            frontier = np.concatenate([frontier, *(np.where(columns, drawn, x) for x in others)])
        while len(frontier := frontier[self.box.holds(frontier)]):
            keys, first = np.unique(frontier @ self._weights, return_index=True)
            new = np.array([key not in seen for key in keys.tolist()])
            seen.update(keys[new].tolist())
            if len(seen) > self.limit:
                raise self._too_many(len(seen))
            if not new.any():
                break
            pieces.append(frontier[first[new]])
            frontier = self._successors(pieces[-1])
        self.states = distinct_rows(np.concatenate(pieces))[0]
        self._order = np.argsort(keys := self.states @ self._weights)
        self._keys = keys[self._order]

    def _find(self, states: np.ndarray) -> np.ndarray:
        """The index of each state, or -1."""
        found = self._order[
            np.searchsorted(self._keys, states @ self._weights).clip(max=len(self._keys) - 1)
        ]
        return np.where((self.states[found] == states).all(1), found, -1)

    def _cases(self, moves: _Moves, target: np.ndarray) -> Cases:
        """A list that is cut short must end outside the box, or else be too unlikely to matter."""
        found, short = moves.found, np.zeros(len(moves.found.last), bool)
        short[moves.case[target >= 0]] = True
        return dataclasses.replace(found.cases, bad=found.cases.bad | (found.last & short))

    def jumps(self) -> tuple[Jumps, tuple[int, ...]]:
        """The reactions, and their `shifts` if they have them."""
        states, possible, n = self.states, self._possible(self.states), len(self.states)
        rows, cases, overdrawn, offset = [], [], [], 2  # The first two chances are 0 and 1.
        for j, own in enumerate(possible):
            source = np.flatnonzero(own)
            case, target = np.ones_like(source), self._find(states[source] + self.change[j])
            if j in self.effects:
                moves = self._burst(j, states, own)
                source, case, target = moves.source, moves.case + offset, self._find(moves.after)
                cases.append(self._cases(moves, target))
                wrong = (moves.after < 0).any(1) | cases[-1].bad[moves.case]
                overdrawn.append(np.stack([j * n + source, case])[:, wrong])
                offset += len(cases[-1].bad)
            rows.append(np.stack([target, j * n + source, case])[:, target >= 0])
        target, rate, case = np.concatenate([np.zeros((3, 0), int), *rows], 1)
        widths, order = np.bincount(target, minlength=n), np.argsort(target, stable=True)
        require_memory(
            100.0 * n * widths.max(), f"The jumps among {n:,} states", "Use ParticleFilter()."
        )
        column, depth = laid_out(widths)
        bands, band = distinct_rows(np.column_stack([target - rate % n, rate // n])[order])
        distinct = len(np.unique(band * n + column)) == len(band)
        banded = distinct and len(bands) <= min(2 * widths.max(), FAN)
        depth, shifts = (band, tuple(bands[:, 0].tolist())) if banded else (depth, ())
        tables = np.zeros((2, depth.max(initial=0) + 1, n), np.int32)
        tables[:, depth, column] = rate[order], case[order]
        wrong = np.concatenate([np.zeros((2, 0), int), *overdrawn], 1)
        return Jumps(tables[0], tables[0] % n, tables[1], wrong, tuple(cases)), shifts

    def transfer(self, assignments: Assignments) -> Transfer:
        """What an event does to the counts."""
        moves = self._set(assignments, self.states)
        target = self._find(moves.after)
        return Transfer(moves.source, target, moves.case, self._cases(moves, target))

    def beginning(self) -> Transfer | None:
        """The draws at the start. It leads to every state that has the drawn counts."""
        if not self.drawn or self.cohorts.given.all():
            return None
        columns = np.isin(self.structure.species, list(dict(self.drawn)))
        rows = np.concatenate([self.states, self.start.after])[:, columns]
        which, n = distinct_rows(rows)[1], len(self.states)
        target = np.where(np.isin(which[n:], which[:n]), which[n:], -1)
        labels, places = np.unique(which[:n], return_inverse=True)
        target = np.where(target < 0, -1, np.searchsorted(labels, target))
        return Transfer(places, target, self.start.case, self._cases(self.start, target))

    def classes(self, jumps: Jumps) -> Classes:
        """For each cohort, the one set of states in which it ends, and a likely state of that."""
        from scipy import sparse  # SciPy is slow to import.
        from scipy.sparse import csgraph

        from jaxtau.deterministic.master.balance import as_graph

        n, data, real = len(self.states), self.problem.data, jumps.case > 0
        if n > MOST_STATIONARY:
            self.limit = MOST_STATIONARY
            raise self._too_many(n)
        source, target = jumps.source[real], np.nonzero(real)[1]
        graph = as_graph(sparse.csr_array((np.ones(len(source)), (source, target)), shape=(n, n)))
        labels = csgraph.connected_components(graph, connection="strong")[1]
        closed = ~np.isin(labels, labels[source[labels[source] != labels[target]]])
        middle = (self.box.inner_low + self.box.inner_high) / 4.0
        for i, name in enumerate(self.structure.species):
            middle[i] = np.nanmedian(data[name]) if name in data.names else middle[i]
        members, firsts = [], self._find(self._firsts(0))
        for first in firsts:
            reached = csgraph.breadth_first_order(graph, first, return_predecessors=False)
            ends = np.unique(labels[reached[(closed & self.box.within_rim(self.states))[reached]]])
            if len(ends) != 1 or (self.drawn and len(np.unique(labels[closed])) > 1):
                raise InputError(
                    "The network has no single stationary law near the data. Give those rows a "
                    "late time, or see what master_equation(network, math.inf) says."
                )
            members.append(labels == ends[0])
        gaps = np.abs(self.states - middle).sum(1)
        pins = np.where(members, gaps, np.inf).argmin(1)
        return Classes(np.array(members), pins, self._beyond(firsts))

    def _beyond(self, firsts: np.ndarray) -> Beyond | None:
        """Where to look for another mode, unless there can be none outside the box."""
        drift, states = Drift.of(self.structure, self.needed), self.states
        if drift.linear or self.box.within_rim(states).all():
            return None
        distinct, which = np.unique(firsts, return_inverse=True)
        each = [probes(drift, self.named, 1.0 * states[first]) for first in distinct]
        shape = max(map(len, each)), states.shape[1]
        starts = np.array([np.resize(own, shape) for own in each])[which]
        low = np.where((states < self.box.inner_low).any(0), self.box.low, -np.inf)
        high = np.where((states > self.box.inner_high).any(0), self.box.high, np.inf)
        return Beyond(drift, starts, low, high)


def master_surface(problem: InferenceProblem, level: int, limit: int) -> MasterSurface:
    """The likelihood on a box, which is wider at each `level`. Needs 64-bit mode, and no trace."""
    lister, network = _Lister(problem, level, limit), problem.network
    lister.explore()
    (cohorts, stages), (jumps, shifts), states = problem.staged, lister.jumps(), lister.states
    event = np.zeros(len(stages.time), int)
    if network.events:
        times, fired = firings(problem, lister.named, max(stages.time.max(), problem.start))
        cohort, k = np.nonzero(times <= stages.time[stages.closes][:, None])
        stages, places = stages.pausing(cohorts, cohort, times[k])
        event = np.zeros(len(stages.time), int)
        event[places] = 1 + fired[k]
    settings = (
        tuple(own for own in rule.assignments if own[0] not in network.species)
        for rule in network.structure.events
    )
    return MasterSurface(
        inputs=lister.inputs,
        stages=stages,
        closes=stages.closes,
        event=event,
        states=states.T.astype(float),
        examined=examined_states(kernel_of(network), states),
        inner=1.0 * lister.box.within_rim(states),
        span=np.float64(np.ptp(states, axis=0).max()),
        jumps=jumps,
        shifts=shifts,
        start=lister.beginning(),
        transfers=tuple(map(lister.transfer, lister.events)),
        emptied=lister._find(states * ~network.structure.incidence_rows)
        if problem.incidence
        else None,
        classes=lister.classes(jumps) if np.isinf(stages.time).any() else None,
        kernel=kernel_of(network),
        laws=tuple(laws_of(network)),
        measurements=problem.measurements,
        needed=problem.needed,
        settings=tuple(settings),
        finite=bool(np.isfinite(stages.time).any()),
    )
