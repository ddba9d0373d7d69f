"""A network as TOML text, which model files and saved results both hold."""

from jaxtau.model.text.reading import from_toml, with_files
from jaxtau.model.text.writing import model_version, to_toml, uses_functions

__all__ = ["from_toml", "model_version", "to_toml", "uses_functions", "with_files"]
