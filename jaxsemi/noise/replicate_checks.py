"""Warn of replicates that plainly are not independent measurements of one value."""

import itertools

import numpy as np
from jaxtyping import Float

from jaxsemi.errors import warn
from jaxsemi.frames.sample import Sample
from jaxsemi.noise.measurements import Groups, Measurements
from jaxsemi.noise.validation import has_plain_mean, looks_copied

_MATERIAL_SHIFT = 0.3
"""Of the root mean square difference. It adds a tenth to the error's variance; real visits often differ by less."""


def check_replicates(measurements: Measurements, groups: Groups, sample: Sample) -> None:
    """`measurements` are on the scale on which the error is additive. Each is compared with the one before."""
    for covariate, group in enumerate(groups):
        columns = zip(group, measurements[:, covariate].T, strict=False)
        for (first, earlier), (second, later) in itertools.pairwise(columns):
            _check_pair(f"The replicates {first!r} and {second!r}", later - earlier, sample)


def _check_pair(pair: str, differences: Float[np.ndarray, " n"], sample: Sample) -> None:
    if looks_copied(differences):
        warn(
            f"{pair} are exactly equal in {np.sum(differences == 0)} rows, as if one were copied from the other. The "
            "error then seems smaller than it is. Leave a replicate empty where it was not taken."
        )
    elif has_plain_mean(differences, sample, _MATERIAL_SHIFT):
        warn(
            f"{pair} differ by {np.nanmean(differences):.3g} on average, but the fit takes them to share a mean, and "
            "so may be biased. Take any drift between visits or devices off first, and leave gaps empty, not 0."
        )
