def agreed(x: float) -> float:
    return x
