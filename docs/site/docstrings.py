"""What Griffe, which reads the source for the reference, cannot work out by itself."""

import re

import griffe


class Conventions(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Griffe shows `>>>` lines as code only under the plural heading."""
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)

    def on_class_instance(self, *, cls: griffe.Class, **_: object) -> None:
        """`Noise` makes its subclasses dataclasses at run time."""
        if cls.path.startswith("sps_jax.distributions.") and cls.bases:
            dataclass = griffe.ExprName("dataclasses.dataclass")
            cls.decorators.append(griffe.Decorator(dataclass, lineno=None, endlineno=None))
