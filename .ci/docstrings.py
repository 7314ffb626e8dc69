"""Docstrings are plain text, for `help`. This marks up their examples and their arguments for the built manual."""

import re
from typing import Any

import griffe

_ARGUMENTS = re.compile(r"^(\w+(?:, \w+)*): ", re.MULTILINE)


def _marked_up(paragraph: str) -> str:
    if paragraph.startswith(">>>"):
        return f"```pycon\n{paragraph}\n```"
    return _ARGUMENTS.sub(r"- **\1**: ", paragraph) if _ARGUMENTS.match(paragraph) else paragraph


class MarkUp(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        owner = obj.parent
        if (
            owner
            and owner.is_class
            and not (owner.docstring and re.search(rf"[`.]{obj.name}\b", owner.docstring.value))
        ):
            obj.docstring = None  # a member is public only if its class's docstring names it
        if obj.docstring:
            obj.docstring.value = "\n\n".join(map(_marked_up, obj.docstring.value.split("\n\n")))
