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


def rebop_runner(network, end, outputs, paths, sparse):
    """rebop's Rust kernel, without the xarray that its public `run` builds for each path."""
    model = rebop.Gillespie()
    for rate, reactants, products in _mass_action(network):
        model.add_reaction(rate, [f"s{i}" for i in reactants], [f"s{i}" for i in products])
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
