"""Taking diagrams out of SBML text. They change no reaction, and their markup is often faulty."""

import re
from xml.parsers import expat

# The layout and render packages, and their forms for Level 2.
NAMESPACE = re.compile(
    r"http://(www\.sbml\.org/sbml/level3/version\d+/(layout|render)/"
    r"|projects\.eml\.org/bcb/sbml/(render/)?level2)"
)
_TAG = re.compile(rb"""<(?:[^>"']|"[^"]*"|'[^']*')*>""")
_ATTRIBUTE = re.compile(rb"""([^\s=<]+)\s*=\s*(?:"[^"]*"|'[^']*')""")


def without_diagrams(text: str) -> str:
    """Well-formed XML less its diagrams' elements, attributes and namespaces, on the same lines."""
    if not NAMESPACE.search(text):
        return text
    data, parser = bytearray(text.encode()), expat.ParserCreate()
    cuts: list[tuple[int, int]] = []
    # For each open element: the namespaces in scope, and its start tag if it is a diagram's.
    opened: list[tuple[dict[str, str], re.Match[bytes] | None]] = [({}, None)]

    def start(name: str, attributes: dict[str, str]) -> None:
        declared = {k[6:]: uri for k, uri in attributes.items() if k.partition(":")[0] == "xmlns"}
        scope = opened[-1][0] | declared

        def is_drawn(prefix: str) -> bool:
            return bool(NAMESPACE.match(scope.get(prefix, "")))

        tag = _TAG.match(data, parser.CurrentByteIndex)
        assert tag
        opened.append((scope, tag if is_drawn(name.rpartition(":")[0]) else None))
        for attribute in _ATTRIBUTE.finditer(data, *tag.span()):
            prefix, colon, rest = attribute[1].decode().partition(":")
            if colon and is_drawn(rest if prefix == "xmlns" else prefix):
                cuts.append(attribute.span())

    def end(_: str) -> None:
        if tag := opened.pop()[1]:
            last = tag if tag[0].endswith(b"/>") else _TAG.match(data, parser.CurrentByteIndex)
            assert last
            cuts.append((tag.start(), last.end()))

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.Parse(text, True)
    for first, last in cuts:
        data[first:last] = re.sub(rb"[^\n]", b" ", data[first:last])
    return data.decode()
