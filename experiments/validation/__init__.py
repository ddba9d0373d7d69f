"""Checks too long for the tests: the coverage of error bars, and the SBML Test Suite."""
