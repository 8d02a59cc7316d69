"""How a frame's rows were sampled: the arguments `freq_weights` and `cluster`, read for any of the rows."""

import dataclasses
import functools
import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsemi.aliases import ColumnOrValues
from jaxsemi.errors import DataError, listing
from jaxsemi.frames import cells
from jaxsemi.frames.sample import Sample
from jaxsemi.frames.source import Source
from jaxsemi.frames.strata import Strata
from jaxsemi.survey import Cluster, Survey

Given = tuple[str, pd.Series]
"""A column of all the input's rows, and what to call it in messages."""


class _Design(NamedTuple):
    """A survey's strata and units, for all the input's rows. A row that was not sampled has the code −1."""

    strata: Strata
    units: Int[np.ndarray, " rows"] | None
    unit_labels: pd.Index | None


class Scheme:
    """The columns that say how the rows were sampled, but for their sampling weights."""

    def __init__(self, source: Source, freq_weights: ColumnOrValues, cluster: Cluster) -> None:
        self._source = source
        self._is_survey = isinstance(cluster, Survey)
        survey = cluster if isinstance(cluster, Survey) else Survey(psu=cluster)
        population = survey.population
        if isinstance(population, numbers.Real):
            population = np.full(len(source.index), population)
        self.frequencies = self._read("freq_weights", freq_weights)
        self._clusters = self._read("psu" if self._is_survey else "cluster", survey.psu)
        self._strata = self._read("strata", survey.strata)
        self._population = self._read("population", population)

    def _read(self, argument: str, value: ColumnOrValues) -> Given | None:
        return None if value is None else self._source.named_or_given(argument, value)

    @property
    def columns(self) -> list[Given]:
        """Those that a row must have filled, beside its frequency."""
        return [given for given in (self._clusters, self._strata, self._population) if given is not None]

    def applied_to(self, sample: Sample) -> Sample:
        """`sample` with the frequencies, clusters and strata of its rows."""
        if self.frequencies is not None:
            name, column = self.frequencies
            frequencies = cells.numbers(name, _rows_of(column, sample), sample.index[sample.used])
            sample = dataclasses.replace(sample, frequencies=frequencies)
        if self._is_survey:
            return self._in_survey(sample)
        if self._clusters is None:
            return sample
        name, column = self._clusters
        codes, labels = cells.labels(name, _rows_of(column, sample))
        return dataclasses.replace(sample, clusters=codes, cluster_name=name, cluster_labels=labels)

    def _in_survey(self, sample: Sample) -> Sample:
        design = self._design
        strata = design.strata.take(sample.used)
        _refuse_lone_units(strata)
        sample = dataclasses.replace(sample, strata=strata)
        if self._clusters is None or design.units is None or design.unit_labels is None:
            return sample
        codes, kept = pd.factorize(design.units[sample.used])
        name, _ = self._clusters
        return dataclasses.replace(sample, clusters=codes, cluster_name=name, cluster_labels=design.unit_labels[kept])

    @functools.cached_property
    def _design(self) -> _Design:
        """It counts every row that was sampled, including those that a weight of 0 or an empty cell leaves out."""
        index = self._source.index
        copies = np.ones(len(index))
        if self.frequencies is not None:
            copies = np.nan_to_num(cells.numbers(*self.frequencies, index))
        if self._strata is None:
            name = None
            codes = np.zeros(len(index), int)
            labels = pd.Index(["all"])
        else:
            name, column = self._strata
            codes, labels = cells.labels(name, column)
        was_sampled = (copies > 0) & (codes >= 0)

        units = None
        unit_labels = None
        if self._clusters is None:
            sampled = np.bincount(codes[was_sampled], copies[was_sampled], len(labels))
        else:
            psus, psu_labels = cells.labels(*self._clusters)
            was_sampled &= psus >= 0
            units = np.full(len(index), -1)
            units[was_sampled], pairs = pd.factorize(codes[was_sampled] * len(psu_labels) + psus[was_sampled])
            stratum_of_unit, psu_of_unit = np.divmod(pairs, len(psu_labels))
            sampled = np.bincount(stratum_of_unit, minlength=len(labels)).astype(float)
            unit_labels = _nested_labels(labels[stratum_of_unit], psu_labels[psu_of_unit])
        strata = Strata(np.where(was_sampled, codes, -1), labels, sampled, np.zeros(len(labels)), name)
        if self._population is not None:
            strata = dataclasses.replace(strata, fractions=_fractions(strata, self._population, index))
        return _Design(strata, units, unit_labels)


def _rows_of(column: pd.Series, sample: Sample) -> pd.Series:
    return column if len(sample.used) == len(column) else column.take(sample.used)


def _nested_labels(strata: pd.Index, psus: pd.Index) -> pd.Index:
    """The units' own labels; or, if the strata use the same ones, the stratum's and the unit's together."""
    if psus.is_unique:
        return psus
    return pd.Index([f"{psu!r} in {stratum!r}" for stratum, psu in zip(strata.tolist(), psus.tolist(), strict=True)])


def _which(strata: Strata, marked: np.ndarray) -> str:
    if strata.name is None:
        return "the sample"
    noun = "stratum" if marked.sum() == 1 else "strata"
    return f"the {noun} {listing(strata.labels[marked])} of column {strata.name!r}"


def _fractions(strata: Strata, population: Given, index: pd.Index) -> Float[np.ndarray, " h"]:
    """The sampled share of each stratum's units."""
    name, column = population
    sizes = pd.Series(cells.numbers(name, column, index, finite=False)).groupby(strata.codes)
    every_stratum = np.arange(len(strata.labels))
    least = sizes.min().reindex(every_stratum).to_numpy()
    most = sizes.max().reindex(every_stratum).to_numpy()
    if (least < most).any():
        raise DataError(
            f"Column {name!r} varies within {_which(strata, least < most)}. It must count a whole stratum's units."
        )
    too_few = least < strata.sampled
    if too_few.any():
        raise DataError(
            f"Column {name!r} is less than the number of sampled units in {_which(strata, too_few)}. It must count "
            "the stratum's units in the population, and is not a sampling fraction."
        )
    return np.divide(strata.sampled, least, out=np.zeros(len(least)), where=least > 0)


def _refuse_lone_units(strata: Strata) -> None:
    """A stratum whose only unit is its whole population adds no variance, and needs no second."""
    in_use = np.bincount(strata.codes, minlength=len(strata.labels)) > 0
    lone = in_use & (strata.sampled == 1) & (strata.fractions < 1)
    if lone.any():
        raise DataError(
            f"There is only one sampled unit in {_which(strata, lone)}, so no variance can be found there. Merge it "
            "with a similar stratum. To fit a subgroup, keep the other rows in the frame and give them the weight 0."
        )
