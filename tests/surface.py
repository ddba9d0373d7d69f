"""The public surface as data: names, arguments, attributes, flags and job keys."""

import argparse
import dataclasses
import enum
import inspect

import jaxtau
from jaxtau.cli import arguments, jobs


def _arguments(function):
    """In order: each one's name, with * if it is keyword-only, and any default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + p.name
        + ("" if p.default is p.empty else f"={getattr(p.default, '__name__', p.default)!r}")
        for p in parameters
        if p.name != "self" and not p.name.startswith("_")
    ]


def surface():
    found = {}
    for name in jaxtau.__all__:
        item = getattr(jaxtau, name)
        if isinstance(item, enum.EnumType):
            found |= {f"{name}.{member.name}={member.value}": [] for member in item}
            continue
        # Any exception takes *args, though only one with an `__init__` shows them.
        found[name] = [argument for argument in _arguments(item) if argument != "args"]
        if not isinstance(item, type) or issubclass(item, BaseException):
            continue
        fields = (
            [f.name for f in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
        )
        # A method object's own functions are the engine's business.
        shown = hasattr(item, "_repr_html_") or name in ("Reaction", "Event", "Observations")
        for member in {*fields, *getattr(item, "_fields", ()), *(dir(item) if shown else ())}:
            if not member.startswith("_"):
                value = getattr(item, member, None)
                found[f"{name}.{member}"] = _arguments(value) if inspect.isfunction(value) else []
    (commands,) = (
        a for a in arguments._parser()._actions if isinstance(a, argparse._SubParsersAction)
    )
    for command, parser in commands.choices.items():
        for action in parser._actions:
            found |= {
                f"jaxtau {command} {flag}": [] for flag in action.option_strings or [action.dest]
            }
    return found | {f"job: {key}": [] for key in (*jobs._JOB_KEYS, *jobs.VERBS)}
