"""The terms of an estimate: their samples, controls, meshes and statistics."""
