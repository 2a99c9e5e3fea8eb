"""Listing the files of a folder that make one data set: the frames of a video, or the parts of a table."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path


def list_pictures(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Return the folder's files with one of the `suffixes`, in the order of their names."""
    return _sort_by_name(file for file in folder.iterdir() if file.suffix.lower() in suffixes and file.name[0] != ".")


def list_parquet_parts(folder: Path) -> list[Path]:
    """Return the Parquet files in the folder and in its partitions, such as year=2024, in the order of their names."""
    parts = []
    for path in folder.iterdir():
        if path.name[0] in "._":  # a writer's own records
            continue
        if path.is_dir() and "=" in path.name:
            parts += list_parquet_parts(path)
        elif path.is_file() and path.suffix.lower() in (".parquet", ".parq", ".pq"):
            parts.append(path)
    return _sort_by_name(parts)


def _sort_by_name(files: Iterable[Path]) -> list[Path]:
    """Sort the files with the numbers in their names by value, so that 2 comes before 10."""

    def split_numbers(file: Path) -> list[int | str]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(file))]

    return sorted(files, key=split_numbers)
