"""The largest things that are read. A header that claims more is refused before any allocation."""

from ctpddr.errors import InputError

MAX_VIEWS = 200_000
MAX_BINS = 32_768
MAX_SLICES = 200_000
MAX_SIZE = 32_768
MAX_RAYS = 2**28
MAX_WHOLE_BYTES = 2**31
MAX_TEXT_BYTES = 2**27
MAX_UNPACKED_BYTES = 2**36
MAX_ENTRIES = 100_000
MAX_LOADED_RAYS = 2**33


def within(what: str, claimed: int, limit: int) -> None:
    """Refuse a size above its limit. `what` is a plural, such as "views"."""
    if claimed > limit:
        raise InputError(
            f"the file claims {claimed:,} {what}, over the limit of {limit:,}; "
            "it is damaged, or must be split or binned"
        )
