"""Names with subscripts, such as `contact[child, b]`, and the one way in which each is spelt."""

import functools
import re
from collections.abc import Iterable

IDENTIFIER = r"[^\W\d]\w*"
_SUBSCRIPT = r"""\s*(?:"[^"`]*"\s*|'[^'`]*'\s*|[^\[\],"'`\s][^\[\],`]*)"""
BRACKETS = rf"\s*\[{_SUBSCRIPT}(?:,{_SUBSCRIPT})*\]"
_SUBSCRIPTED = re.compile(rf"\s*({IDENTIFIER})({BRACKETS})\s*")


def subscript_text(label: str) -> str:
    """A label as it stands in brackets: in quotes, if it could be taken for their punctuation."""
    return f'"{label}"' if re.search(r"[\[\],]|^'", label) else label


def subscripted(stem: str, subscripts: Iterable[str]) -> str:
    """The name of an element, from labels that are as `subscript_text` gives them."""
    return f"{stem}[{','.join(subscripts)}]"


@functools.lru_cache(maxsize=2**12)
def split_name(text: str) -> tuple[str, tuple[str, ...]]:
    """A name's stem and its subscripts, of which a plain name has none."""
    if "[" not in text or not (match := _SUBSCRIPTED.fullmatch(text)):
        return text, ()
    parts = (part.strip() for part in re.findall(_SUBSCRIPT, match[2].strip()[1:-1]))
    return match[1], tuple(subscript_text(p[1:-1].strip() if p[0] in "\"'" else p) for p in parts)


def canonical(text: str) -> str:
    """A name with no spaces or needless quotes in its brackets."""
    stem, subscripts = split_name(text)
    return subscripted(stem, subscripts) if subscripts else text
