"""What Griffe, which reads the source for the reference, cannot work out by itself."""

import re

import griffe


class Conventions(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is None:
            return
        # Griffe shows `>>>` lines as code only under the plural heading.
        text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
        # It takes all before a result's first colon for a type, so give it an empty one.
        obj.docstring.value = re.sub(r"(?m)^Returns:\n +", r"\g<0>: ", text)

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Leave out what only the library calls: some methods, and the constructors of results."""
        if cls.docstring is not None and "Attributes:" in cls.docstring.value:
            cls.decorators.clear()
        for name, member in list(cls.members.items()):
            docstring = None if member.is_alias else member.docstring
            if docstring is not None and "not part of the public api" in docstring.value.lower():
                cls.del_member(name)

    def on_class_instance(self, *, cls: griffe.Class, **_: object) -> None:
        """`Noise` makes its subclasses dataclasses at run time."""
        if cls.path.startswith("sps_jax.distributions.") and cls.bases:
            dataclass = griffe.ExprName("dataclasses.dataclass")
            cls.decorators.append(griffe.Decorator(dataclass, lineno=None, endlineno=None))
