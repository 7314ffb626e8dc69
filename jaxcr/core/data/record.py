"""Life-test data as a pytree: every row is a window, a set of candidate causes, a weight and an entry."""

import dataclasses
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np

from jaxcr.core.data.histories import Course, History, change_with_time, starts_of, with_starts, without_starts
from jaxcr.core.data.selection import gathered, positions
from jaxcr.core.numerics.arrays import Array, ByRow

Label = Any  # a cause as a user names it: text, a number, or anything else that prints as its name
Setting = float | str | Course  # a covariate's value: a number, a level, or their course in time
Columns = Mapping[str, Array]  # covariates by name


def cause_label(value: object) -> str:
    """A cause as written, except that 1, 1.0 and "1.0" are all "1"."""
    if isinstance(value, numbers.Integral):  # not through a float, which would join long identifiers
        return str(value if isinstance(value, bool) else int(value))
    if isinstance(value, numbers.Real) and float(value).is_integer():
        return str(int(float(value)))
    return re.sub(r"^(-?\d+)\.0+$", r"\1", str(value).strip())


class Kinds(NamedTuple):
    """The kinds of row that may occur. Only their branches of the likelihood are compiled."""

    masked: bool = False  # a failure time with several candidates
    sets: bool = False  # several candidates, but not all
    bounded: bool = False  # a window with a finite upper end
    narrowed: bool = False  # a window whose candidates are not all the causes
    entry: bool = False
    edges: bool = True  # times of 0 or infinity, or arbitrary values in unused rows
    truncated: bool = False  # on the right


class Source(NamedTuple):
    """Where the rows came from, for messages. It does not pass through JAX transformations."""

    name: str = ""
    unit: str = "row"
    numbers: ByRow = None  # of each row; 0 for a row that a scheme added
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # what could overturn the reading
    roles: tuple[tuple[str, str], ...] = ()  # each column that is not a covariate, with its part


class Known(NamedTuple):
    """The `kinds`, with the array objects that they were found for."""

    kinds: Kinds
    arrays: tuple[Array, ...] | None = None  # None trusts the kinds for any arrays


_ARRAYS: tuple[str, ...] = ("lower", "upper", "candidates", "weight", "entry", "covariates", "removed")
_ARRAYS += ("history", "truncated_at", "sampling", "cluster", "reported")


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Rows (lower, upper], each with candidate causes, a weight and an entry time.

    `lower == upper` is a failure at that time, and `upper == inf` a right-censored unit.
    `candidates` is rows by `causes`. `covariates` maps names to columns; a text column holds codes
    into its `levels`, with -1 for a missing value. `dataclasses.replace` works on traced values, and
    `data[rows]` takes some rows.

    scheme, removed: the experiment, if known; the survivors withdrawn at each row.
    sampling, cluster, truncated_at: by row, where the data have them. `read` makes the other fields.

    >>> import jaxcr as cr
    >>> data = cr.read({"time": [2, 5], "cause": ["a", 0]})
    >>> data.lower.tolist(), data.upper.tolist(), data.causes
    ([2.0, 5.0], [2.0, inf], ('a',))
    """

    lower: ByRow
    upper: ByRow
    candidates: Annotated[Array, "bool ... rows causes"]
    weight: ByRow
    entry: ByRow
    causes: tuple[str, ...]
    covariates: Columns = field(default_factory=dict)
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    scheme: Any = None  # a `Scheme`, which is defined in terms of this class
    # Survivors withdrawn at each row's `lower`. Refits use it to halve the rows of a progressive
    # sample; `read` and `simulate` give those units rows of their own.
    removed: ByRow = None
    source: Source = field(default_factory=Source)
    known: Known | None = None
    history: History | None = None
    truncated_at: ByRow = None  # the unit is here only because it had failed by then; inf if that is not so
    sampling: ByRow = None  # the sampling weight of each unit of the row. `weight` is this times their count
    cluster: ByRow = None  # a whole number that dependent units have in common
    reported: Annotated[Array, "bool ... rows causes"] = None  # the candidates at first, if some were narrowed later

    def __post_init__(self) -> None:
        arrays = (self.lower, self.upper, self.candidates, self.entry)
        kinds = _kinds(arrays, self.known)._replace(truncated=self.truncated_at is not None)
        object.__setattr__(self, "causes", tuple(map(cause_label, self.causes)))
        object.__setattr__(self, "known", Known(kinds, arrays))

    @property
    def kinds(self) -> Kinds:
        assert self.known is not None
        return self.known.kinds

    @property
    def needs_sandwich(self) -> bool:
        """Whether the rows' terms add up to a pseudo-likelihood, whose curvature does not give the errors."""
        return self.sampling is not None or self.cluster is not None

    @property
    def counts(self) -> ByRow:
        """The units in each row of concrete data."""
        return self.weight if self.sampling is None else np.round(self.weight / self.sampling, 6)

    def __getitem__(self, rows: Any) -> "Data":
        """Some rows, by a slice, a mask, or whole numbers that may be traced.

        The result keeps the causes, levels and kinds of row of the whole, so that all batches of one size share their
        compiled code. It has no `scheme`, being only part of the experiment. A traced index that is out of range gives
        a row of weight NaN.

        >>> import jaxcr as cr
        >>> cr.read({"time": [2, 5, 7], "cause": ["a", 0, "b"]})[[2, 0]].lower.tolist()
        [7.0, 2.0]
        """
        if np.ndim(self.lower) != 1:
            raise TypeError("these data are several samples: choose among them with jax.tree.map, or use jax.vmap")
        count = len(self.lower)
        index = positions(rows, count)
        arrays = {name: getattr(self, name) for name in _ARRAYS if name != "weight"}
        arrays, weight = gathered(arrays, self.weight, index)
        lines = self.source.numbers
        if not isinstance(index, np.ndarray):
            lines = None
        else:
            lines = index % max(count, 1) + 1 if lines is None or len(lines) != count else lines[index]
        source = self.source._replace(numbers=lines, notes=())
        return with_kinds(self, self.kinds, **arrays, weight=weight, scheme=None, source=source)

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _ARRAYS]
        return children, (self.causes, tuple(self.levels.items()), self.scheme, self.kinds)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Sequence[Any]) -> "Data":
        data = object.__new__(cls)
        causes, levels, scheme, kinds = static
        state = vars(data)
        state.update(zip(_ARRAYS, children, strict=True))
        state.update(causes=causes, levels=dict(levels), scheme=scheme, source=Source())
        state.update(known=Known(kinds, (data.lower, data.upper, data.candidates, data.entry)))
        return data

    def __repr__(self) -> str:
        return f"Data(rows={np.shape(self.lower)}, causes={self.causes}, covariates={tuple(self.covariates)})"


def _kinds(arrays: tuple[Array, ...], known: Known | None) -> Kinds:
    """Find the kinds of row. Traced arrays that are new could hold any kind."""
    if known is not None and known.arrays is None:
        return known.kinds
    before = known.arrays if known is not None and known.arrays is not None else (None,) * 4
    same = [new is old for new, old in zip(arrays, before, strict=True)]
    traced = [isinstance(array, jax.core.Tracer) for array in arrays]
    if known is not None and all(same):
        return known.kinds
    entry = known.kinds.entry if known is not None and same[3] else _may_enter_late(arrays[3])
    if known is not None and all(same[:3]):
        return known.kinds._replace(entry=entry)
    causes = np.shape(arrays[2])[-1]
    if any(traced[:3]):
        return Kinds(causes > 1, causes > 2, True, causes > 1, entry)
    lower, upper = np.asarray(arrays[0]), np.asarray(arrays[1])
    size, window = candidate_counts(arrays[2]), lower < upper
    return Kinds(
        masked=bool(np.any((lower == upper) & (upper < np.inf) & (size > 1))),
        sets=bool(np.any((size > 1) & (size < causes))),
        bounded=bool(np.any(window & (upper < np.inf))),
        narrowed=bool(np.any(window & (size < causes))),
        entry=entry,
    )


def _may_enter_late(entry: ByRow) -> bool:
    return isinstance(entry, jax.core.Tracer) or bool(np.any(np.asarray(entry) > 0))


def candidate_counts(candidates: Array) -> np.ndarray:
    """How many candidates each row has. Adding columns is far quicker than summing short rows."""
    columns = np.moveaxis(np.asarray(candidates, bool), -1, 0)
    return sum(columns, np.zeros(columns.shape[1:], np.int16))


def with_kinds(data: Data, kinds: Kinds, **changes: Any) -> Data:
    """`dataclasses.replace`, for a caller that knows which kinds of row the result can hold."""
    return dataclasses.replace(data, known=Known(kinds), **changes)


def with_columns(data: Data, columns: Columns) -> Data:
    """The data with a model's columns as their covariates."""
    if not change_with_time(columns):
        return dataclasses.replace(data, covariates=columns)
    history = History(starts_of(columns), without_starts(columns))
    return with_history(dataclasses.replace(data, covariates={}), history)


def with_history(data: Data, history: History) -> Data:
    last = {name: steps[..., -1] for name, steps in history.covariates.items()}
    return dataclasses.replace(data, covariates={**data.covariates, **last}, history=history)


def columns_of(rows: Data) -> dict[str, np.ndarray]:
    """The reverse of `with_columns`, for concrete rows."""
    if rows.history is None:
        return dict(rows.covariates)
    starts, steps = rows.history
    columns = {name: np.broadcast_to(column[:, None], starts.shape) for name, column in rows.covariates.items()}
    return with_starts({**columns, **steps}, starts)


def spell_out(data: Data, xp: ModuleType) -> Data:
    """Give the withdrawn survivors rows of their own, after the others."""
    if data.removed is None:
        return data
    survivors = with_kinds(
        data,
        data.kinds,
        upper=xp.full_like(data.upper, np.inf),
        candidates=xp.ones_like(data.candidates),
        weight=data.removed,
        removed=None,
    )
    rest = dataclasses.replace(data, removed=None)
    return jax.tree.map(lambda first, second: xp.concatenate([first, second]), rest, survivors)


def take(data: Data, rows: np.ndarray | slice) -> Data:
    """Some rows of concrete data, with their line numbers and the kinds that are left."""
    part = jax.tree.map(lambda array: np.asarray(array)[rows], data)
    lines = data.source.numbers
    if lines is None or len(lines) != len(data.lower):
        lines = np.arange(1, len(data.lower) + 1)
    return dataclasses.replace(part, source=data.source._replace(numbers=lines[rows]), known=None)


def place(data: Data, row: int | np.integer) -> str:
    """A row's place in its source, such as "line 12", for a message."""
    lines = data.source.numbers
    if lines is None or len(lines) != len(data.lower):
        return f"row {row + 1}"
    return f"{data.source.unit} {lines[row]}" if lines[row] else "the survivors that the scheme adds"
