"""Fit the docstrings to the site: show examples as code, and leave out what is internal."""

from typing import Any

import griffe


class PublicOnly(griffe.Extension):
    """The methods of a penalty or an operator are internal unless they explain their arguments."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = obj.docstring.value.replace("Example:\n", "Examples:\n")

    def on_class_members(self, *, cls: Any, **_: Any) -> None:
        for name, member in list(cls.members.items()):
            explains = member.docstring is not None and "Args:" in member.docstring.value
            if not (explains or name == "__init__" or cls.name == "Result"):
                del cls.members[name]
