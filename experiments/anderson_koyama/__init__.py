"""Anderson and Koyama: "Weak error analysis of numerical methods for stochastic models of
population processes".
"""
