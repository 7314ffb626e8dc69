"""What can go wrong: exceptions for the eager verbs, a status value for the pure functions."""

import enum


class DataError(ValueError):
    """The input cannot be used as given. The message says where, and what to do.

    >>> import jaxcr as cr
    >>> cr.read({"time": [1, -2]})  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    jaxcr.core.errors.DataError: row 2: the time in column 'time' is negative; ...
    """


class FitError(RuntimeError):
    """The likelihood has no usable maximum, or a method does not apply to this fit.

    >>> import jaxcr as cr
    >>> cr.fit(cr.read({"time": [1, 2], "status": [0, 0]}))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    jaxcr.core.errors.FitError: there are no failures: ...
    """


class InferenceWarning(UserWarning):
    """A result was returned, but with a caveat that you should read before using it.

    To stop a script at any of them:

    >>> import warnings, jaxcr as cr
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cr.InferenceWarning)
    ...     fit = cr.fit(cr.datasets.appliance(), "exponential")
    """


class Status(enum.IntEnum):
    """How a fit ended. Pure functions return the integer; `Status(int(code)).message` explains it.

    >>> import jaxcr as cr
    >>> cr.Status(2).message
    'no finite maximum'
    """

    CONVERGED = 0
    NO_FAILURES = 1
    NO_MAXIMUM = 2
    SINGULAR = 3
    STEP_LIMIT = 4
    NON_FINITE = 5
    DECREASING = 6

    @property
    def message(self) -> str:
        return (
            "converged",
            "a cause without failures",
            "no finite maximum",
            "singular information",
            "step limit reached",
            "non-finite likelihood",
            "a cumulative hazard that decreases",
        )[self]


def with_status(error: FitError, status: Status) -> FitError:
    """Attach a status to the error, for callers that tabulate how fits ended."""
    vars(error)["status"] = status
    return error
