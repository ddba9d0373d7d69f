"""SBML, read and written through libSBML."""
