"""The methods that leap along a uniform mesh, and the checks on such a mesh."""
