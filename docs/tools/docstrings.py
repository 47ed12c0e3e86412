"""An extension of griffe, which reads nrf's plain docstrings as Markdown for the API page."""

import re

import griffe

EXAMPLE = re.compile(r"(?ms)^>>> .*")
SHARED = re.compile(r"(?m)^    (\w+(?:,\s+\w+)+):")
CODE = re.compile(r"(`[^`]*`|\n\n    \S.*(?:\n    .*)*)")


def as_markdown(text):
    prose, example = EXAMPLE.sub("", text).rstrip(), EXAMPLE.search(text)
    # Several names may share an entry, where griffe takes one word.
    prose = SHARED.sub(lambda names: "    " + re.sub(r"\s+", "\u00a0", names[1]) + ":", prose)
    # In a formula, brackets are no link.
    pieces = CODE.split(prose)
    pieces[::2] = [piece.replace("[", r"\[") for piece in pieces[::2]]
    return "".join(pieces) + (f"\n\n```pycon\n{example[0]}\n```" if example else "")


class PlainDocstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = as_markdown(obj.docstring.value)

    def on_class_members(self, *, cls, **_):
        """Leave out the methods of a model, solver or section, which users only give keys to."""
        is_a_kind = getattr(cls.members.get("kind"), "value", None) is not None
        if is_a_kind or cls.path.startswith("nrf.protocols."):
            for name in [
                name
                for name, member in cls.members.items()
                if member.is_function or "property" in member.labels
            ]:
                cls.del_member(name)
