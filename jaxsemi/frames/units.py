"""The independent terms of a variance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Units(NamedTuple):
    """The influence of each cluster or observation, and how many independent copies of it there are."""

    influence: Float[np.ndarray, "g p"]
    copies: Float[np.ndarray, " g"]
