"""`save`, which results inherit, and `load_fit`."""

import dataclasses
import functools
import os
from collections.abc import Iterator
from types import FunctionType
from typing import Any, ClassVar

from jaxsemi.engine.freedom import Leverage
from jaxsemi.errors import warn
from jaxsemi.frames.row_identity import Digest, without_discrete_columns
from jaxsemi.frames.sample import FirstStep, Sample
from jaxsemi.frames.strata import Strata
from jaxsemi.results import scales
from jaxsemi.results.freedom import FitLeverage, Freedom
from jaxsemi.results.hypothesis import HypothesisTest
from jaxsemi.results.saved.archive import damaged, read_archive, write_archive
from jaxsemi.results.saved.encoding import Codec, Encoder, NoCodecError, decode, record
from jaxsemi.results.saved.labels import LABELS
from jaxsemi.results.saved.left_out import KEPT_ATTRIBUTES, LeftOut, NoProblem
from jaxsemi.results.saved.tables import TABLES
from jaxsemi.results.uncertainty import Joint
from jaxsemi.results.whole_curve import CurveTest

_SCALES = {"plain": scales.plain, "log": scales.log, "logit": scales.logit}


class Saveable:
    """A result that is a dataclass, and that `save` writes attribute by attribute."""

    _essential: ClassVar[frozenset[str]] = frozenset()
    """Attributes without which a save is refused. Any other that the format cannot hold is left out."""

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, which `load_fit` opens in this and every later release. It holds no pickle and no code.

        It keeps the tables, covariance, influence values, notes and nuisance fits, but not the data or the model. So a
        loaded fit tests, transforms and joins as this one does, and a method that would refit raises a `FitError`.
        """
        try:
            archive = Encoder(_CODECS).archive(self)
        except NoCodecError as error:
            raise TypeError(
                f"This fit cannot be saved, since its labels, scales or diagnostics hold {error}. Use numbers, text, "
                "dates, arrays or tables there. Nothing was written."
            ) from None
        write_archive(path, archive)

    def _to_save(self) -> dict[str, Any]:
        """The attributes by name, without those that hold data or are computed from others."""
        attributes = {}
        declared = getattr(self, "__dataclass_fields__", {})
        for name, value in vars(self).items():
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                continue
            kept = declared[name].metadata.get(KEPT_ATTRIBUTES) if name in declared else None
            if kept is not None and value is not None:
                attributes[name] = LeftOut(kept={each: getattr(value, each) for each in kept})
            elif name in self._essential or _can_encode(value):
                attributes[name] = value
            else:
                attributes[name] = LeftOut()
        return attributes

    def _restore(self, attributes: dict[str, Any]) -> None:
        """Take these attributes. A field that is newer than they are gets its default."""
        for field in getattr(self, "__dataclass_fields__", {}).values():
            if field.name not in attributes and field.default_factory is not dataclasses.MISSING:
                vars(self)[field.name] = field.default_factory()
        vars(self).update(attributes)


def load_fit(path: str | os.PathLike) -> Any:
    """Open what a fit's `save` wrote, as a fit of the same class. It runs no code from the file.

    A file that is damaged, or that a newer release wrote, raises a `DataError`.
    """
    archive = read_archive(path)
    try:
        result = decode(archive, _CODECS)
        repr(result)  # which reads the estimates, their limits and the sample
        if not isinstance(result, Saveable):
            raise TypeError(f"it holds a {type(result).__name__}")
    except (MemoryError, Warning):
        raise
    except Exception as error:  # the checksums held, so another program wrote or changed the document
        raise damaged(path, error) from error
    return result


def _can_encode(value: object) -> bool:
    """Other results count as encodable, and answer for their own attributes."""
    shallow = [codec._replace(parts=lambda _: {}) if codec.kind is Saveable else codec for codec in _CODECS]
    try:
        Encoder(shallow).archive(value)
    except NoCodecError:
        return False
    return True


def _class_name(kind: type) -> str:
    """The package's own classes go by their bare names, so that they may move between modules."""
    return kind.__name__ if kind.__module__.startswith("jaxsemi.") else f"{kind.__module__}.{kind.__qualname__}"


def _descendants(kind: type[Saveable]) -> Iterator[type[Saveable]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _result_parts(result: Saveable) -> dict[str, Any]:
    lineage = [kind for kind in type(result).__mro__ if issubclass(kind, Saveable) and kind is not Saveable]
    return {"classes": [_class_name(kind) for kind in lineage], "attributes": result._to_save()}  # noqa: SLF001


def _result(classes: list[str], attributes: dict[str, Any]) -> Saveable:
    """An instance of the first of `classes` that is defined. No module is imported on a file's word."""
    defined = {_class_name(kind): kind for kind in _descendants(Saveable)}
    name = next(name for name in classes if name in defined)
    if name != classes[0]:
        warn(f"The class {classes[0]} is not defined here, so this fit opens as a {name}. Import that class first.")
    result: Saveable = object.__new__(defined[name])
    result._restore(attributes)  # noqa: SLF001
    return result


def _sample_parts(sample: Sample) -> dict[str, Any]:
    given = {name: value for name, value in vars(sample).items() if value is not None}
    return given | {"fingerprint": without_discrete_columns(sample.fingerprint)}


def _first_step_parts(first_step: FirstStep) -> dict[str, Any]:
    return first_step._asdict() | {"refit": LeftOut()}


def _scale_parts(function: FunctionType) -> dict[str, str]:
    if function not in _SCALES.values():
        raise NoCodecError(f"the function {function.__name__}")
    return {"name": function.__name__}


_CODECS = [
    Codec("result", Saveable, _result_parts, _result, shared=True),
    record("problem", NoProblem, "sample is_joint outside_estimates estimates_a_total reason"),
    Codec("left out", LeftOut, LeftOut.parts, LeftOut),
    Codec("sample", Sample, _sample_parts, Sample, shared=True),
    record("strata", Strata, "codes labels sampled fractions name"),
    Codec("first step", FirstStep, _first_step_parts, FirstStep),
    record("column digest", Digest, "cells irregular"),
    record("uncertainty", Joint, "cov influence freedom"),
    record("freedom", Freedom, "parts copies"),
    record("leverage of a fit", FitLeverage, "leverage units slopes"),
    record("leverage", Leverage, "of_roots slopes moves share copies rest alone"),
    record("test", HypothesisTest, "statistic df pvalue"),
    record("curve test", CurveTest, "statistic pvalue last_time"),
    record("chao scale", scales.Chao, "seen"),
    Codec("scale", FunctionType, _scale_parts, lambda name: _SCALES[name]),
    *TABLES,
    *LABELS,
]
"""The first codec that matches is used, so the named tuples come before the plain one."""
