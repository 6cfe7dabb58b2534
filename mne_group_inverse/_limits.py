"""The largest inputs that are taken. doc/inputs.rst has them in a table."""

MOST_SAMPLES = 100_000  # of one Evoked
LONGEST_EPOCH = 120.0  # in seconds
MOST_CONDITIONS = 1000
MOST_SOURCES = 100_000  # of a forward, or of the template
MOST_RESAMPLES = 1_000_000  # permutations, or bootstrap samples


def check_limit(count: float, most: float, what: str, remedy: str) -> None:
    """Refuse more than the limit."""
    if count > most:
        raise ValueError(
            f"there are {count:,.0f} {what}, and the limit is {most:,.0f}. {remedy}"
        )
