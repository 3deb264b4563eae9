"""What Griffe, which reads the source for the reference, cannot work out by itself."""

import re

import griffe


class Conventions(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Griffe shows `>>>` lines as code only under the plural heading."""
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """Leave out the methods that only the library calls."""
        for name, member in list(cls.members.items()):
            docstring = None if member.is_alias else member.docstring
            if docstring is not None and "not part of the public api" in docstring.value.lower():
                cls.del_member(name)

    def on_class_instance(self, *, cls: griffe.Class, **_: object) -> None:
        """`Noise` makes its subclasses dataclasses at run time."""
        if cls.path.startswith("sps_jax.distributions.") and cls.bases:
            dataclass = griffe.ExprName("dataclasses.dataclass")
            cls.decorators.append(griffe.Decorator(dataclass, lineno=None, endlineno=None))
