"""Limits on input, far above real use. docs/input.md lists them."""

from pathlib import Path

from vmp_ray.errors import InputError

MB = 10**6
SWEEP_BYTES = 1 * MB
SOURCE_BYTES = 50 * MB
# A file of each kind that is just under its limit can be read in 8 GB, however small its values.
TABLE_BYTES = 400 * MB  # of a text table; of an xlsx file once unpacked
JSON_BYTES = 200 * MB
PARQUET_BYTES = 2000 * MB  # once unpacked
ARRAY_BYTES = 16_000 * MB  # of an npz file once unpacked
NESTING = 64
COMPARED_VALUES = 100_000
UNITS = 1_000_000
DRAWN_VALUES = 10**10


def check_size(path: Path, limit: int, unpacked: int | None = None) -> None:
    size = path.stat().st_size if unpacked is None else unpacked
    if size > limit:
        verb = "has" if unpacked is None else "unpacks to"
        raise InputError(f"{path} {verb} {size / MB:,.1f} MB, and the limit is {limit // MB:,} MB")
