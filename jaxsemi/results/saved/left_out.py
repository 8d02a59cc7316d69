"""What stands in a loaded fit for the parts that its file does not hold."""

import dataclasses
from typing import Any, NoReturn, Self

from jaxsemi.errors import FitError
from jaxsemi.frames.sample import Sample
from jaxsemi.results.delta import OfVector
from jaxsemi.results.refittable import Refittable

NO_DATA = (
    "This needs the fit's data or its model, which a saved fit does not hold. Fit again; or ask for it before saving, "
    "and save that result too."
)
KEPT_ATTRIBUTES = "attributes kept when saved"


def left_out_when_saved(*keeping: str) -> Any:
    """Declare a field of a `Fit` that holds data. A saved fit has only the named attributes of its value."""
    return dataclasses.field(metadata={KEPT_ATTRIBUTES: keeping})


class LeftOut:
    """Stands for a value that is gone. Its `kept` attributes can be read, and any other use raises a `FitError`."""

    def __init__(self, reason: str = NO_DATA, kept: dict[str, Any] | None = None) -> None:
        self._reason = reason
        self._kept = kept or {}

    def parts(self) -> dict[str, Any]:
        return {"reason": self._reason, "kept": self._kept}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # pickle, pandas and notebooks look for such names, and expect to miss
            raise AttributeError(name)
        if name not in self._kept:
            self._refuse()
        return self._kept[name]

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise FitError(self._reason)

    __call__ = __getitem__ = __iter__ = __len__ = __array__ = _refuse

    def __repr__(self) -> str:
        return f"<left out: {self._reason}>"


@dataclasses.dataclass(init=False, eq=False, repr=False)
class NoProblem(LeftOut):
    """A `Refittable` that knows which rows were used and how they were sampled, and cannot refit.

    It is a dataclass so that `dataclasses.replace` accepts it as it does a `Problem`, and then raises a `FitError`.
    """

    sample: Sample
    is_joint: bool
    outside_estimates: int
    estimates_a_total: bool
    reason: str

    can_refit = False

    def __init__(
        self,
        sample: Sample,
        is_joint: bool = False,
        outside_estimates: int = 0,
        estimates_a_total: bool = False,
        reason: str = NO_DATA,
        **replaced: Any,
    ) -> None:
        super().__init__(reason)
        if replaced:  # fields of a real `Problem`, such as an estimator, that a caller set in order to refit
            self._refuse()
        self.sample = sample
        self.is_joint = is_joint
        self.outside_estimates = outside_estimates
        self.estimates_a_total = estimates_a_total
        self.reason = reason

    @classmethod
    def like(cls, problem: Refittable, reason: str = NO_DATA) -> Self:
        return cls(problem.sample, problem.is_joint, problem.outside_estimates, problem.estimates_a_total, reason)

    def refit(self, multipliers: object, rng: object) -> NoReturn:
        self._refuse()

    def then(self, transform: OfVector) -> Self:
        """There is no refit whose result the transform could apply to."""
        return self
