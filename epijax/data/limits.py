"""How large an input may be. Each limit is far above real use, and is checked before the work that it guards."""

from epijax.runtime.errors import InputError

MAX_BYTES = 500_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 100_000_000
MAX_YEARS = 150
MAX_INTERVALS = 100_000


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"A file may hold at most {MAX_BYTES / 1e6:,.0f} MB once unpacked, and this one is past that limit. "
            "Cut it to the rows and columns that you need."
        )


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The limit for a table is {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells; "
            f"got {columns:,} columns and at least {rows:,} rows."
        )
