"""A cross-fitted estimating equation, from a frame to a `Fit`."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import pandas as pd

from jaxsemi.aliases import ColumnOrValues, Frame, Function, Label, Params
from jaxsemi.custom.attempts import Attempts
from jaxsemi.custom.m_estimate import report
from jaxsemi.custom.own_equation import OwnEquation
from jaxsemi.custom.own_estimator import fit_estimator
from jaxsemi.custom.user_data import OwnMissing, is_flat
from jaxsemi.engine.equation import as_equation
from jaxsemi.engine.m_estimator import MEstimator
from jaxsemi.errors import DataError, listing, whole_number
from jaxsemi.extend import left_out_when_saved
from jaxsemi.frames.estimated_weights import Weights
from jaxsemi.frames.former_names import former_names
from jaxsemi.frames.source import column_names
from jaxsemi.frames.table import SmallSample
from jaxsemi.models.cross_fitting.estimator import CrossFitted
from jaxsemi.models.cross_fitting.folds import read_folds
from jaxsemi.models.cross_fitting.leaks import warn_of_leaks
from jaxsemi.models.cross_fitting.orthogonality import sensitivities, warn_unless_orthogonal
from jaxsemi.models.cross_fitting.out_of_fold import LARGEST_SEED, check_learners, refuse_clash
from jaxsemi.models.cross_fitting.training import columns_read, external_trainer, pure_trainer
from jaxsemi.results.fit import Fit
from jaxsemi.study.external import External
from jaxsemi.survey import Cluster
from jaxsemi.tracing.transformations import eager


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class CrossFit(Fit):
    """A `Fit` whose equation read out-of-fold predictions. Its bootstrap holds them fixed too.

    `diagnostics["sensitivity"]` has the check of orthogonality, by learner and parameter.

    Attributes:
        predictions: a column for each learner, and a row for each row used, under the frame's labels.
        folds: the fold of each of those rows. A saved fit has neither.
    """

    predictions: pd.DataFrame = left_out_when_saved()
    folds: pd.Series = left_out_when_saved()


@former_names(df="data")
@eager("jaxsemi.CrossFitted")
def cross_fit(
    equation: Function,
    data: Frame,
    init: Params,
    learners: Mapping[str, Function],
    *,
    folds: int | ColumnOrValues = 5,
    seed: int = 0,
    weights: Weights = None,
    freq_weights: ColumnOrValues = None,
    cluster: Cluster = None,
    missing: OwnMissing = "raise",
    small_sample: SmallSample = False,
    nuisance: Sequence[str] = (),
    terms: Mapping[str, str] | None = None,
    names: Sequence[Label] | None = None,
) -> CrossFit:
    """Solve an orthogonal estimating equation whose nuisance functions are learned from the other folds.

    The predictions are held fixed in the standard errors. It warns if the estimate proves sensitive to them.

    Args:
        equation: `psi(theta, row) -> vector`, in which `row[name]` is that learner's prediction for the row.
        data: a data frame, or a dict of columns.
        learners: by name, a `learners.Network`, any other pure `learners.Learner`, or an `external` function.
        folds: how many, at random; or each row's fold, as a column name or an array. A cluster stays in one fold, and
            so do the copies of a row with a frequency.
        seed: it settles the folds and the learners' random draws.

    The other arguments are those of `m_estimate`. Learners train with the rows' weights.
    """
    check_learners(learners)
    seed = whole_number("seed", seed, 0, LARGEST_SEED)
    if not is_flat(data):
        raise DataError(f"cross_fit needs a data frame, or a dict of columns, not a {type(data).__name__}.")
    for name in learners:
        refuse_clash(name, name in [*column_names(data), *(terms or {})])
    sampling = {"weights": weights, "freq_weights": freq_weights, "cluster": cluster, "missing": missing}
    read = partial(OwnEquation.read, as_equation(equation), data, init, sampling, terms, names, predicted=[*learners])

    own = read()
    _refuse_unread(learners, own)
    pure = {name: columns_read(name, each, own) for name, each in learners.items() if not isinstance(each, External)}
    if pure and missing != "keep":  # the rows must be complete in the learners' columns too
        own = read(also=[column for types in pure.values() for column in types if column not in own.terms])

    dealt = read_folds(own.table, folds, seed)
    trainers = []
    for name, learner in learners.items():
        if isinstance(learner, External):
            trainers.append(external_trainer(name, learner.function, data, own.table, dealt, seed))
        else:
            trainers.append(pure_trainer(name, learner, pure[name], own, dealt, seed))
    predictions = {trainer.name: trainer.out_of_fold(own.table, dealt) for trainer in trainers}
    of_frame = {name: values for name, values in own.arrays.items() if name not in [*learners, *own.terms]}
    for trainer in trainers:
        warn_of_leaks(trainer, predictions[trainer.name], of_frame, dealt)

    own = dataclasses.replace(own, arrays=OrderedDict({**own.arrays, **predictions}))
    solved = Attempts(own, partial(MEstimator, nuisance=nuisance, fallback=False), small_sample).solve()
    fit = report(
        own,
        solved,
        "Cross-fitted M-estimation",
        CrossFit,
        predictions=pd.DataFrame(predictions, own.table.index),
        folds=pd.Series(dealt.labels[dealt.codes], own.table.index, name="fold"),
    )
    fit.notes.append(f"Learned out of fold, in {len(dealt.labels)} folds: {', '.join(learners)}")
    fit.diagnostics["sensitivity"] = sensitivities(fit, solved, own.names, trainers)
    warn_unless_orthogonal(fit.diagnostics["sensitivity"])
    return fit


def _refuse_unread(learners: Mapping[str, Function], own: OwnEquation) -> None:
    unread = [name for name in learners if name not in own.arrays]
    if unread:
        raise ValueError(
            f"The equation never reads the learner {listing(unread)}. Use row[{unread[0]!r}] in it, or leave that out."
        )


@fit_estimator.register
def _refuse_pure_form(estimator: CrossFitted, data: Frame, **shared: Any) -> NoReturn:
    raise TypeError("For a frame, use jaxsemi.cross_fit(psi, data, init, learners), which also checks the score.")
