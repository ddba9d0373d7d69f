"""The simulators that we compare with, each at its best."""

import subprocess
import sys

import numba
import numpy as np
import rebop

from experiments.common import race, timed
from jaxtau.expressions.operations import evaluator


def _mass_action(network):
    """Each reaction's constant, reactants and products, as lists of species indices."""
    index = {name: i for i, name in enumerate(network.species)}
    evaluate = evaluator(network.values().named, 0.0)
    for reaction, law in zip(network.reactions, network.structure.laws, strict=True):
        assert law.constant and dict(law.orders) == dict(reaction.reactants)
        sides = reaction.reactants, reaction.products
        lists = ([index[name] for name, n in side for _ in range(n)] for side in sides)
        yield float(evaluate(law.factor)), *lists


def _rebop_model(network):
    model = rebop.Gillespie()
    for rate, reactants, products in _mass_action(network):
        model.add_reaction(rate, [f"s{i}" for i in reactants], [f"s{i}" for i in products])
    return model


def rebop_public_runner(network, end, outputs, paths):
    """rebop as its users call it, with a labelled result for each path."""
    model = _rebop_model(network)
    initial = {f"s{i}": n for i, n in enumerate(network.species.values())}
    return lambda: [model.run(initial, end, outputs - 1, rng=seed) for seed in range(paths)]


def rebop_runner(network, end, outputs, paths, sparse):
    """rebop's Rust kernel, without the xarray that its public `run` builds for each path."""
    model = _rebop_model(network)
    model.gillespie.set_init({f"s{i}": n for i, n in enumerate(network.species.values())})

    def run():
        for seed in range(paths):
            model.gillespie.run(
                end, outputs - 1, params={}, seed=seed, sparse=sparse, var_names=None
            )

    return run


def rebop_contenders(network, end, outputs, paths):
    """Both of rebop's layouts, less one that a short trial shows to be far slower."""
    trials = {s: rebop_runner(network, end / 1000, 2, 1, s) for s in (False, True)}
    _, seconds = race(trials, 3)
    close = [sparse for sparse in trials if seconds[sparse] < 3 * min(seconds.values())]
    return {f"rebop {s}": rebop_runner(network, end, outputs, paths, s) for s in close}


def rebop_seconds(seconds):
    return min(value for name, value in seconds.items() if name.startswith("rebop"))


@numba.njit(fastmath=True)
def _direct(rates, reactants, change, initial, times, paths, generator):
    states, a = np.empty((paths, len(times), len(initial)), np.int32), np.empty(len(rates))
    for path in range(paths):
        x, t, k = initial.copy(), 0.0, 0
        while k < len(times):
            total = 0.0
            for j in range(len(rates)):
                first, second = reactants[j, 0], reactants[j, 1]
                a[j] = rates[j] * (x[first] if first >= 0 else 1)
                if second >= 0:
                    a[j] *= x[second] - (first == second)
                total += a[j]
            t += generator.standard_exponential() / total if total > 0 else 1e300
            while k < len(times) and times[k] < t:
                states[path, k] = x
                k += 1
            target, j = generator.random() * total - a[0], 0
            while target >= 0 and j < len(a) - 1:
                j += 1
                target -= a[j]
            for i in range(len(x)):
                x[i] += change[j, i]
    return states


def numba_runner(network, end, outputs, paths):
    """The direct method as a user would write it in Numba."""
    rates, reactants, _ = zip(*_mass_action(network), strict=True)
    padded = np.array([[*indices, -1, -1][:2] for indices in reactants])
    initial, times = np.array(list(network.species.values())), np.linspace(0, end, outputs)
    arguments = np.array(rates), padded, network.stoichiometry, initial, times, paths
    return lambda: _direct(*arguments, np.random.default_rng(0))


@numba.njit(fastmath=True)
def _rejection(rates, reactants, species, change, firsts, readers, x0, times, paths, generator):
    """The last count stays 1, and fills the place of a missing reactant."""
    fan, depth = 8, max(1, int(np.ceil(np.log(len(rates) + 1) / np.log(8))))
    leaves, one, events = fan**depth, len(x0) - 1, 0
    states = np.empty((paths, len(times), len(x0)), np.int32)

    def rate(j, x):
        a, b = reactants[j, 0], reactants[j, 1]
        return rates[j] * x[a] * (x[b] - (a == b and a != one))

    for path in range(paths):
        x, low, high, tree = x0.copy(), x0.copy(), x0.copy(), np.zeros(2 * leaves)
        for j in range(len(rates)):
            node = leaves + j
            while node:
                tree[node] += rate(j, x)
                node //= fan
        t, k = 0.0, 0
        while k < len(times):
            t += generator.standard_exponential() / tree[1] if tree[1] > 1e-9 else 1e300
            while k < len(times) and times[k] < t:
                states[path, k] = x
                k += 1
            target, node = generator.random() * tree[1], 1
            for _ in range(depth):
                node, running, before, passed = node * fan, 0.0, 0.0, 0
                for child in range(fan - 1):
                    running += tree[node + child]
                    passed += target >= running
                    before = running if target >= running else before
                node, target = node + passed, target - before
            j = min(node - leaves, len(rates) - 1)
            if k == len(times) or target >= rate(j, x):
                continue
            events += 1
            for slot in range(species.shape[1]):
                i = species[j, slot]
                x[i] += change[j, slot]
                if x[i] < low[i] or x[i] > high[i]:
                    room = np.floor(max(0.1 * x[i], min(4.0, x[i] / 3)))
                    low[i], high[i] = x[i] - room, x[i] + room
                    for r in readers[firsts[i] : firsts[i + 1]]:
                        node = leaves + r
                        gain = rate(r, high) - tree[node]
                        for _ in range(depth + 1):
                            tree[node] += gain
                            node //= fan
    return events


def numba_rejection_runner(network, end, outputs, paths):
    """The rejection method in Numba, up to second order. The function gives the events.

    It takes two short cuts that we do not: it corrects its sums by differences, and tests
    acceptance with what is left of the draw that chose the reaction.
    """
    rates, reactants, _ = zip(*_mass_action(network), strict=True)
    one, index = len(network.species), {name: i for i, name in enumerate(network.species)}
    padded = np.array([[*indices, one, one][:2] for indices in reactants], np.int32)
    changes = [[(index[name], n) for name, n in own] for own in network.structure.changes]
    width = max(map(len, changes))
    slots = np.array([own + [(one, 0)] * (width - len(own)) for own in changes], np.int32)
    pairs = np.array(sorted({(i, j) for j, own in enumerate(reactants) for i in own}), np.int32)
    firsts = np.searchsorted(pairs[:, 0], np.arange(one + 2))
    tables = (
        np.array(rates),
        padded,
        slots[..., 0].copy(),
        slots[..., 1].copy(),
        firsts,
        pairs[:, 1].copy(),
    )
    initial, times = np.array([*network.species.values(), 1.0]), np.linspace(0, end, outputs)
    return lambda: _rejection(*tables, initial, times, paths, np.random.default_rng(0))


def bngsim_runner(path, end, outputs, paths):
    """BioNetGen's own engine on a `.net` file. The function that it gives returns the events."""
    import bngsim

    model = bngsim.Model.load(str(path))
    simulator = bngsim.Simulator(model, method="ssa")

    def one(seed):
        model.reset()
        return simulator.run(t_span=(0, end), n_points=outputs, seed=seed).solver_stats["n_steps"]

    return lambda: sum(map(one, range(1, paths + 1)))


def in_new_process(code):
    """The numbers that some code prints in a new interpreter, and then its peak memory in GB."""
    peak = (
        "\nimport re\n"
        "print(int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]) * 1024e-9)"
    )
    done = subprocess.run([sys.executable, "-c", code + peak], check=True, stdout=subprocess.PIPE)
    return [float(word) for word in done.stdout.split()]


def timed_process(code):
    """`in_new_process`, and its seconds."""
    return timed(lambda: in_new_process(code))
