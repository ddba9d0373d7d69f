"""A gradient study: tune a gene's rates so that its protein has a given mean and variance.

The protein's Fano factor is set by the burst size, and its mean by bursts times their frequency, so
the two targets fix two rates. The moment equations are exact here, and check the answer.
"""

import jax
import jax.numpy as jnp
import optax

import jaxtau as jt
from experiments.common import main, table

LAWS = [("0 -> M", "transcription"), ("M -> M + P", "translation"), ("M -> 0", 1), ("P -> 0", 0.5)]
GENE = jt.Network(
    {"M": 0, "P": 0},
    {"transcription": 1.0, "translation": 2.0},
    [jt.Reaction(*law) for law in LAWS],
)
MEAN, VARIANCE, END = 40.0, 300.0, 10.0


def loss(logs, key):
    """A product of two independent errors, since the square of one would add its own variance."""
    rates = jax.tree.map(jnp.exp, logs)

    def errors(key):
        e = jt.expectation(GENE, ["P", "P^2"], END, paths=512, seed=key, parameters=rates)
        return jnp.log(jnp.array([e["P"] / MEAN, (e["P^2"] - e["P"] ** 2) / VARIANCE]))

    return jax.vmap(errors)(jax.random.split(key)).prod(0).sum()


def run(settings):
    """Adam on the logarithms of the rates."""
    steps = settings.size(300, 150)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps), b1=0.5, b2=0.9)

    @jax.jit
    def update(logs, state, key):
        change, state = optimiser.update(jax.grad(loss)(logs, key), state)
        return optax.apply_updates(logs, change), state

    logs = jax.tree.map(jnp.log, dict(GENE.parameters))
    state, history = optimiser.init(logs), []
    for key in jax.random.split(jax.random.key(0), steps):
        logs, state = update(logs, state, key)
        history.append({name: float(jnp.exp(value)) for name, value in logs.items()})
    with settings.figure("tune_circuit") as ax:
        for name in GENE.parameters:
            ax.plot([rates[name] for rates in history], label=name)
        ax.set(xlabel="step", ylabel="rate")
        ax.legend()
    reached = jt.moments(GENE, END, parameters=history[-1])
    found = float(reached["P"][0]), float(reached.variance["P"][0])
    rows = [["target", MEAN, VARIANCE, "", ""], ["reached", *found, *history[-1].values()]]
    table("The tuned gene", ["", "mean", "variance", *history[-1]], rows)
    return found[0] / MEAN, found[1] / VARIANCE


if __name__ == "__main__":
    main(run)
