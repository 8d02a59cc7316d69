"""The class of data that a built-in estimator takes, and a clear error when it is given something else."""

import inspect

from jaxsemi.aliases import Data
from jaxsemi.tracing import is_foreign

_FRONT_ENDS = {
    "AalenJohansen": "aalen_johansen",
    "Augmented": "cox, jaxsemi.yang_prentice or jaxsemi.m_estimate with augment=",
    "CaptureRecapture": "capture_recapture",
    "ConditionalScore": "measurement_error",
    "Cox": "cox",
    "DoublyRobustIncidence": "aalen_johansen",
    "FineGray": "fine_gray",
    "GLM": "glm",
    "Instrumental": "instrumental",
    "KaplanMeier": "kaplan_meier",
    "MeasurementError": "measurement_error",
    "MissingCause": "missing_cause",
    "Mixture": "mixture",
    "MixtureRegression": "mixture_regression",
    "NoisyCox": "cox",
    "ResampledMixture": "mixture",
    "StandardisedIncidence": "missing_cause",
    "StandardisedMeans": "glm",
    "StandardisedSurvival": "cox",
    "YangPrentice": "yang_prentice",
}
"""The function that builds each public estimator's data from a frame; by name, since the engine imports no model."""


def data_class_of(estimator: object) -> type | None:
    """The named tuple with which a built-in estimator annotates its data. None if it takes any pytree."""
    if is_foreign(getattr(type(estimator), "estimate", None)):
        return None
    for name in ("estimate", "root"):
        method = getattr(type(estimator), name, None)
        parameter = None if method is None else inspect.signature(method).parameters.get("data")
        if parameter is not None and hasattr(parameter.annotation, "_fields"):
            return parameter.annotation
    return None


def refuse_wrong_data(estimator: object, data: Data) -> None:
    """Raise a `TypeError` if the estimator takes a named tuple, and `data` cannot stand in for one."""
    wanted = data_class_of(estimator)
    if wanted is None or isinstance(data, wanted):
        return
    fields = inspect.signature(wanted).parameters
    is_frame = hasattr(data, "columns")  # whose columns may be attributes too
    if not is_frame and any(hasattr(data, field) for field in fields):
        return

    required = [name for name, field in fields.items() if field.default is field.empty]
    message = (
        f"{type(estimator).__name__} takes its arrays as jaxsemi.{wanted.__name__}({', '.join(required)}, ...), and "
        f"cannot tell which part of a {type(data).__name__} is which. Pass that as the data."
    )
    front_ends = [_FRONT_ENDS[base.__name__] for base in type(estimator).__mro__ if base.__name__ in _FRONT_ENDS]
    if front_ends:
        message += f" Or, for a frame, name the columns in jaxsemi.{front_ends[0]}."
    raise TypeError(message)
