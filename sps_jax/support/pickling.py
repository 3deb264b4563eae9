"""Pickles that hold a caller's functions and classes, and load in a new process."""

import io
import pickle
from typing import Any, ClassVar

import cloudpickle


def as_new_class(reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """cloudpickle's recipe for a class, without the identifier by which it knows a class again.

    With that, loading would overwrite the caller's own class, and cut it off from its globals.
    """
    make, (*definition, _identifier, extra), *state = reduced
    return make, (*definition, None, extra), *state


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        is_defined_here = reduced is not NotImplemented and len(reduced) > 2
        return as_new_class(reduced) if isinstance(value, type) and is_defined_here else reduced


def by_value(value: Any, what: str) -> bytes:
    """A pickle with the code of any lambda, or of anything defined in a notebook, inside it.

    Loading it makes new functions and classes, and leaves the caller's as they are.
    """
    file = io.BytesIO()
    try:
        _Pickler(file).dump(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise pickle.PicklingError(
            f"This result cannot be pickled, because {what} cannot: {error}. Keep that object out "
            "of it, or save the numbers alone with to_csv."
        ) from error
    return file.getvalue()


class PickledByValue:
    """A base for what holds a caller's code, which `_callers_part` names for an error."""

    _callers_part: ClassVar[str]

    def __getstate__(self) -> bytes:
        return by_value(vars(self), self._callers_part)

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))
