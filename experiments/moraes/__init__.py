"""Moraes: "Simulation and statistical inference of stochastic reaction networks", a thesis."""
