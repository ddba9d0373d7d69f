"""Networks that only the experiments use."""

import jaxtau as jt


def chain(species, molecules=1000):
    """X0 -> X1 -> ..., each at rate 1."""
    counts = {f"X{i}": molecules * (i == 0) for i in range(species)}
    reactions = [jt.Reaction(f"X{i} -> X{i + 1}", rate="k") for i in range(species - 1)]
    return jt.Network(counts, {"k": 1.0}, reactions, name=f"Chain of {species}")
