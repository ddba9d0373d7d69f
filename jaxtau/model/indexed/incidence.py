"""Which channels each incidence counts.

An incidence is carried as one more count, which those channels raise and nothing reads.
"""

from collections.abc import Sequence

from jaxtau.errors import InputError, unknown_name
from jaxtau.expressions.subscripts import canonical, split_name
from jaxtau.model.indexed.channels import ReactionChannels
from jaxtau.model.indexed.families import Families, Reference
from jaxtau.model.indexed.indices import Indices
from jaxtau.model.reaction import Reaction


class Incidence:
    """One entry of `incidence=`. Its dimensions are in its key, or else are its reactions'.

    Attributes:
        sources: each reaction that it counts, with an index for each of its dimensions. The name
            of a channel picks just that one.
    """

    def __init__(
        self, key: str, given: object, reactions: Sequence[ReactionChannels], families: Families
    ) -> None:
        self.where = f"the incidence {key!r}"
        self.name, subscripts = split_name(key) if families.dimensions else (key, ())
        names = [given] if isinstance(given, str) else given
        if (
            not isinstance(names, list | tuple)
            or not names
            or not all(isinstance(n, str) for n in names)
        ):
            raise InputError(
                f"{self.where.capitalize()} must be the name of a reaction, or a list of names, "
                f"not {given!r:.80}."
            )
        self.sources: list[tuple[ReactionChannels, str | None, Indices]] = []
        for name in names:
            whole = [(own, None) for own in reactions if own.reaction.name == name]
            stem, labels = split_name(name)
            parts = [(own, canonical(name)) for own in reactions if own.reaction.name == stem]
            if not (found := whole or (parts if labels else [])):
                known = {own.reaction.name: None for own in reactions if own.reaction.name}
                error = unknown_name("reaction", name, known, self.where)
                raise type(error)(f"{error} Give a reaction its name by name=.")
            self.sources += [
                (own, one, self._kept(own, subscripts, {} if one else own.changed))
                for own, one in found
            ]
        shapes = {tuple(indices.values()) for *_, indices in self.sources}
        if len(shapes) > 1:
            raise InputError(
                f"The reactions of {self.where} have different dimensions. Put those that they "
                "share in its brackets, or count each apart and add them in an observable."
            )
        self.dimensions = shapes.pop()

    def _kept(self, own: ReactionChannels, subscripts: Sequence[str], usual: Indices) -> Indices:
        """The reaction's index for each subscript: that letter, or its one of that dimension."""
        kept: Indices = {}
        for text in subscripts:
            choices = [
                [i for i, dimension in indices.items() if dimension.name == text and i not in kept]
                for indices in (own.changed, own.written)
            ]
            found = [text] if text in own.written else choices[0] or choices[1]
            if not found or (len(found) > subscripts.count(text)):
                raise InputError(
                    f"{text!r} in {self.where} must stand for one index of the {own.where}. Use "
                    f"its own letters: {', '.join(own.written) or 'it has none'}."
                )
            kept[found[0]] = own.written[found[0]]
        return kept if subscripts else usual

    def counted(
        self, families: Families, channels: dict[ReactionChannels, list[tuple[int, Reaction]]]
    ) -> set[tuple[int, str]]:
        """The pairs of a channel's number and the element that counts it."""
        pairs = set()
        for own, one, indices in self.sources:
            target = (
                Reference(families.by_name[self.name], tuple(indices)) if indices else self.name
            )
            each = zip(channels[own], own.names_of(target), strict=True)
            found = {(j, name) for (j, channel), name in each if one in (None, channel.name)}
            if not found:
                names = (str(channel.name) for _, channel in channels[own])
                raise unknown_name("channel", one, names, self.where)
            pairs |= found
        return pairs
