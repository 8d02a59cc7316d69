"""Sizes past which a request is refused before anything is allocated."""

MOST_JOINT_ENTRIES = 100_000_000
"""Numbers in the influence values and covariance of one set of estimates, or in its bootstrap: 800 MB."""
MOST_POINTS = 20_000_000
"""Points in one fit's curves. Each column of their table then takes 160 MB."""
MOST_TOGETHER = 5_000
"""Estimates in one test or one simultaneous band, whose work is cubic in their number."""
MOST_LEVERAGES = 50_000_000
"""Independent units times the square of the parameters: 400 MB of leverages."""
MOST_LEVERAGE_WORK = 200_000_000
"""Rows times the points of a curve under the small-sample rule, whose time is in proportion."""


def joint_entries(rows: int, estimates: int) -> int:
    return (rows + estimates) * estimates


def check_joint_size(rows: int, estimates: int) -> None:
    entries = joint_entries(rows, estimates)
    if entries > MOST_JOINT_ENTRIES:
        raise ValueError(
            f"This needs the covariance of {estimates:,} estimates and the influence of {rows:,} rows on them. That is "
            f"{entries:,} numbers, and the limit is {MOST_JOINT_ENTRIES:,}. Ask for fewer times or curves."
        )


def check_draws(resamples: int, estimates: int) -> None:
    if resamples * estimates > MOST_JOINT_ENTRIES:
        raise ValueError(
            f"{resamples:,} resamples of {estimates:,} estimates make {resamples * estimates:,} numbers, and the limit "
            f"is {MOST_JOINT_ENTRIES:,}. Ask for fewer times, or fewer resamples."
        )


def check_points(times: int, curves: int) -> None:
    if times * curves > MOST_POINTS:
        raise ValueError(
            f"{curves:,} curves at {times:,} times make {times * curves:,} points, and the limit is {MOST_POINTS:,}. "
            "Pass fewer times, or ask for fewer curves."
        )


def check_together(estimates: int, purpose: str) -> None:
    if estimates > MOST_TOGETHER:
        raise ValueError(
            f"A {purpose} can cover at most {MOST_TOGETHER:,} estimates, not {estimates:,}. Ask for fewer times."
        )


def check_leverage_curve(rows: int, points: int) -> None:
    if rows * points > MOST_LEVERAGE_WORK:
        raise ValueError(
            f'small_sample="leverage" needs the influence of {rows:,} rows on {points:,} estimates, and the limit of '
            f"their product is {MOST_LEVERAGE_WORK:,}. Ask for fewer times."
        )


def check_leverages(units: int, parameters: int) -> None:
    entries = units * parameters**2
    if entries > MOST_LEVERAGES:
        raise ValueError(
            f'small_sample="leverage" holds a {parameters} x {parameters} matrix for each of about {units:,} rows or '
            f"clusters. That is {entries:,} numbers, and the limit is {MOST_LEVERAGES:,}. Use small_sample=True."
        )
