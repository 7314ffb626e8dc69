"""What can go wrong: exceptions for the eager verbs, a status value for the pure functions."""

import enum


class DataError(ValueError):
    """The input cannot be used as given. The message says where, and what to do."""


class FitError(RuntimeError):
    """The likelihood has no usable maximum, or a method does not apply to this fit."""


class InferenceWarning(UserWarning):
    """A result was returned, but something about it must be known before it is used."""


class Status(enum.IntEnum):
    """How a fit ended. Pure functions return the integer; `Status(int(code)).message` explains it."""

    CONVERGED = 0
    NO_FAILURES = 1
    NO_MAXIMUM = 2
    SINGULAR = 3
    STEP_LIMIT = 4
    NON_FINITE = 5

    @property
    def message(self) -> str:
        return (
            "converged",
            "a cause without failures",
            "no finite maximum",
            "singular information",
            "step limit reached",
            "non-finite likelihood",
        )[self]
