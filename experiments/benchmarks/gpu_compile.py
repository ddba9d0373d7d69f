"""What XLA's GPU compiler makes of the kernels, for absent cards. Nothing is run."""

import functools
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxtau as jt
from experiments import gpu
from experiments.common import table
from experiments.models import chain, eyam
from jaxtau.engine.loops import gears
from jaxtau.engine.loops.records import blank_loop
from jaxtau.engine.loops.resume import resume
from jaxtau.engine.request import Request
from jaxtau.expressions import nodes as ex
from jaxtau.inference.frem.forward_reverse import ForwardReverse, simulate_and_join
from jaxtau.inference.frem.maximisation import m_step
from jaxtau.inference.problem import InferenceProblem
from jaxtau.inference.transitions import Transitions
from jaxtau.kernels import xla
from jaxtau.model.pairs import side_by_side
from jaxtau.model.setup import Setup
from jaxtau.settings import wide
from jaxtau.simulation.layouts import trial_steppers
from jaxtau.steppers.coupled.coupled import Coupled

PATHS, TIMES = 10**6, np.linspace(0, 1, 11)
GENE, SIR = jt.example("gene"), jt.example("sir")


def batch_of(network, stepper, card):
    """A batch of `simulate`, as it is laid out for a million paths on a card."""
    reads = tuple(map(ex.name, network.species))
    request = Request(Setup.checked(network, seed=0), stepper, TIMES, PATHS, reads)
    _, lanes, size, *room = request.partition("gpu", 1, card.memory)
    program, batch = request.program(lanes, request.target("gpu")), request.batch(0, size, room[0])
    loop = jax.eval_shape(lambda batch: blank_loop(program, batch, *room, jnp), batch)
    arguments = batch, loop, np.bool_(True), np.int64(1)
    options = xla.compiler_options("gpu")
    return gpu.compile_for(
        card, functools.partial(resume, program), *arguments, donated=1, options=options
    )


def level_of(fine, coarse, card):
    """The coupled paths of a multilevel estimate, with their control variates."""
    return batch_of(
        side_by_side(GENE).network, Coupled((fine, coarse), GENE.kernel, "firings"), card
    )


def sweep(points, paths, card):
    """A user's own `jit` of `vmap`, over the rate of infection."""

    def states(beta):
        return jt.simulate(SIR, TIMES, paths, seed=0, parameters={"beta": beta}).states

    return gpu.compile_for(card, jax.vmap(states), np.ones(points))


def gradient(card):
    """A user's own `jit` of `grad`, in all the gene's rates."""

    def mean(rates):
        return jt.expectation(GENE, "D", 1.0, paths=PATHS, seed=0, parameters=rates)

    return gpu.compile_for(card, jax.grad(mean), dict.fromkeys(GENE.parameters, 1.0))


def frem_update(card):
    """The E-step for a batch of Eyam's intervals, and the M-step."""
    model, data = eyam()
    problem = InferenceProblem.checked(Setup.checked(model, seed=0), data).fitting(
        ["beta", "gamma"]
    )
    bridges = ForwardReverse(problem, Transitions.of(problem))
    programs, batches, group = bridges.inputs(
        problem.guess[None], np.array([[0, 0, 4]]), [0, 1], 100, "gpu"
    )
    vector, matrix = np.ones(2), np.eye(2)

    def update(expected, maximised):
        return simulate_and_join(bridges.halves, programs, *expected), m_step(*maximised)

    expected = batches, group, np.ones((len(group), 2, 2))
    maximised = (vector, vector, matrix, vector, matrix), matrix, matrix
    return gpu.compile_for(card, update, expected, maximised, options=xla.compiler_options("gpu"))


def _varied_sir(rate="beta", events=()):
    reactions = [jt.Reaction("S + I -> 2 I", rate), SIR.reactions[1]]
    parameters = SIR.parameters | {"term": jt.Table([0, 0.5, 1], [1, 2, 2])}
    return jt.Network(SIR.species, parameters, reactions, events=events)


_DIRECT = {
    "SIR": SIR,
    "Lotka–Volterra": jt.example("lotka_volterra"),
    "Vilar": jt.example("vilar"),
    "SIR with a cosine": _varied_sir("beta * (2 + cos(t))"),
    "SIR with a `Table`": _varied_sir("beta * term"),
    "SIR with an event": _varied_sir(events=[jt.Event("I > 100", {"beta": "beta / 2"})]),
    "a chain of 1,999 reactions": chain(2000),
}
CASES = {
    **{
        f"`{type(s).__name__}`, gene": functools.partial(batch_of, GENE, s)
        for s in trial_steppers().values()
    },
    **{
        f"`Direct`, {name}": functools.partial(batch_of, n, jt.Direct())
        for name, n in _DIRECT.items()
    },
    "`Rejection`, that chain": functools.partial(batch_of, chain(2000), jt.Rejection()),
    "`vmap` of SIR, 256 points × 1,024 paths": functools.partial(sweep, 256, 1024),
    "`vmap` of SIR, 65,536 points × 1 path": functools.partial(sweep, 2**16, 1),
    "a level, `Euler` with `Euler`": functools.partial(level_of, jt.Euler(0.01), jt.Euler(0.02)),
    "a level, `Direct` with `Euler`": functools.partial(level_of, jt.Direct(), jt.Euler(0.01)),
    "`grad` of `expectation`, gene": gradient,
    "the FREM update, Eyam": frem_update,
}


class Counts(NamedTuple):
    """For each step, with its share of the work between blocks. Bytes are for one lane.

    Where a step has loops of its own, each counts as one turn, the work between blocks is left out,
    and `share` and `short` are None.

    Attributes:
        between, share: the launches from one block's steps to the next's, and their share of all.
        short: the launches for each step when outputs are close together, in short blocks.
    """

    lanes: int
    launches: float
    bytes: float
    between: int
    share: float | None
    short: float | None
    short_steps_a_wait: float
    steps_a_wait: float
    megabytes: float
    seconds: float


def count(case, card):
    """Compile one of the `CASES` from cold. If it has two loops over lanes, count the dearer."""
    chosen, choose = {}, gears.gears_of

    def noted(operations, paths):
        found = choose(operations, paths)
        chosen.update({gear.name: gear for gear in found})
        return found

    jax.clear_caches()
    with wide(), mock.patch.object(gears, "gears_of", noted):
        compiled, seconds = CASES[case](gpu.card(card))
    listing, sizes = gpu.Listing(compiled.as_text()), (gpu.memory_of(compiled) / 1e6, seconds)

    def dearest(loops):
        return max(loops, key=listing.turn)

    gear = chosen.get("long") or chosen["free"]
    loop = dearest(listing.named(f"{gear.name}_gear"))
    rounds = max(
        listing.loops(loop),
        key=lambda inner: (listing.length(inner) == gear.rounds, listing.turn(inner)),
    )
    whole, one, lanes = listing.turn(loop), listing.turn(rounds), listing.lanes(rounds)
    between = whole.launches - one.launches * (gear.rounds or 1)
    if not gear.rounds:
        waits = 1 / one.waits
        return Counts(
            lanes, one.launches, one.bytes / lanes, between, None, None, waits, waits, *sizes
        )
    short = listing.turn(dearest(listing.named("short_gear")))
    short_steps = chosen["short"].blocks * chosen["short"].steps
    return Counts(
        lanes,
        whole.launches / gear.steps,
        whole.bytes / gear.steps / lanes,
        between,
        between / whole.launches,
        short.launches / short_steps,
        short_steps / short.waits,
        gear.steps / whole.waits,
        *sizes,
    )


def _row(c):
    def figure(value):
        return "" if value is None else f"{value:,.0f}" if value >= 10 else f"{value:.2g}"

    between = f"{c.between}" if c.share is None else f"{c.between} ({c.share:.0%})"
    short = [figure(c.short), figure(c.short and c.short_steps_a_wait)]
    return [figure(v) for v in (c.lanes, c.launches, c.bytes, c.steps_a_wait)] + [
        between,
        *short,
        figure(c.megabytes),
        f"{c.seconds:.0f}",
    ]


def run(settings):
    if reason := gpu.missing():
        print(f"\nSkipped gpu_compile: {reason}\n")
        return
    header = [
        "case",
        "lanes",
        "launches a step",
        "bytes a lane and step",
        "steps a wait",
        "launches between blocks",
    ]
    header += ["short blocks: launches a step", "steps a wait", "device MB", "seconds to compile"]
    for card in settings.size(gpu.CARDS, ["A100"]):
        cases = settings.size(CASES, ["`Direct`, gene"])
        table(
            f"Compiled for an {card}", header, [[case, *_row(count(case, card))] for case in cases]
        )
