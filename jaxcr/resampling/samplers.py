"""Set up a sampler from the rows of a fit."""

import dataclasses

import numpy as np

from jaxcr.core.data.record import Data, columns_of, take, with_kinds
from jaxcr.core.errors import DataError
from jaxcr.core.model.specification import Model
from jaxcr.core.numerics.arrays import Indices
from jaxcr.core.resampling import censoring
from jaxcr.core.resampling.masking import Masking
from jaxcr.core.resampling.samplers import LISTED_UNITS, Cases, Clusters, Field, RandomWeights, Rerun
from jaxcr.core.schemes.base import Scheme
from jaxcr.core.schemes.masked import Masked
from jaxcr.fitting.binding import merged_if_integrated
from jaxcr.fitting.census import census, masked_rows, tied_rows

MAX_SIMULATED = 20_000_000


def rerun(scheme: Scheme, rows: Data, masking: Masking | None) -> Rerun:
    """A sampler that runs the scheme again. Units keep their covariates, and their masking unless the scheme masks."""
    masking = None if isinstance(scheme, Masked) else _for_each_unit(masking, rows)
    columns = columns_of(_units(rows)) if rows.covariates else {}
    return Rerun.of(scheme, columns, masking, sets=masking is not None and rows.kinds.sets)


def _units(rows: Data) -> Data:
    """A row of weight 1 for each unit."""
    units = take(rows, _row_of_each_unit(rows))
    return dataclasses.replace(units, weight=np.ones(len(units.weight)))


def _row_of_each_unit(rows: Data) -> Indices:
    return np.repeat(np.arange(len(rows.weight)), _whole_counts(rows, MAX_SIMULATED))


def _for_each_unit(masking: Masking | None, rows: Data) -> Masking | None:
    return masking and masking.of_units(_row_of_each_unit(rows) if rows.covariates else np.zeros(1, int))


def _whole_counts(rows: Data, most: float) -> np.ndarray:
    if np.any(rows.counts != np.round(rows.counts)):
        raise DataError("the bootstrap draws whole units, but some weights are fractions: use kind='weights'")
    if rows.counts.sum() > most:
        raise DataError(f"this bootstrap handles up to {most:,.0f} units: use kind='cases', or Wald limits")
    return rows.counts.astype(np.int64)


def field_sampler(rows: Data, masking: Masking | None, groups: Indices) -> Field:
    if census(rows).windows:
        raise DataError(
            "a parametric bootstrap of interval-censored rows needs the inspection times: read the data with "
            "scheme=cr.schemes.Inspection(...), or use kind='cases'"
        )
    groups = groups.repeat(_whole_counts(rows, MAX_SIMULATED))
    return censoring.field_sampler(_units(tied_rows(rows)[0]), groups, _for_each_unit(masking, rows))


def weights_sampler(rows: Data, model: Model) -> RandomWeights:
    if rows.cluster is not None:
        names, index = np.unique(rows.cluster, return_inverse=True)
        rows = merged_if_integrated(model, dataclasses.replace(rows, cluster=index))
        return RandomWeights(rows, np.ones(len(names)), rows.cluster, rows.weight, True)
    rows = merged_if_integrated(model, rows)
    scales = np.ones(len(rows.weight)) if rows.sampling is None else rows.sampling
    return RandomWeights(rows, rows.counts, None, scales, bool(np.all(rows.counts == 1)))


def cases_sampler(rows: Data, stratify: bool, model: Model) -> Cases | Clusters:
    if rows.cluster is not None:
        if stratify:
            raise DataError("whole clusters are resampled, so their units cannot be stratified: leave out stratify=")
        names, index = np.unique(rows.cluster, return_inverse=True)
        return Clusters(
            merged_if_integrated(model, dataclasses.replace(rows, cluster=index)), np.int64(len(names)), len(names)
        )
    counts = _whole_counts(rows, 2.0**53)  # before merging, which could hide fractions
    rows = merged_if_integrated(model, dataclasses.replace(rows, weight=1.0 * counts))
    counts = rows.weight.astype(np.int64)
    hidden = stratify & masked_rows(rows)
    plain = bool(np.all((rows.lower > 0) & (rows.lower < np.inf)))
    rows = with_kinds(rows, rows.kinds._replace(edges=not plain))
    if counts.sum() > LISTED_UNITS * len(counts):
        return Cases(rows, None, None, None, np.stack([~hidden, hidden]).astype(float))
    order = np.argsort(hidden, kind="stable")
    owners, known = np.repeat(order, counts[order]).astype(np.int32), counts[~hidden].sum()
    firsts = np.where(hidden[owners], known, 0).astype(np.int32)
    return Cases(rows, owners, firsts, np.where(hidden[owners], len(owners) - known, known).astype(float), None)
