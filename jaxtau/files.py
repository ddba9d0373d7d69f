"""The one place that decodes input files, and the one that writes output files safely."""

import codecs
import contextlib
import glob
import os
import re
import secrets
import tomllib
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from jaxtau.errors import InputError, unknown_name, warn

MAX_FILE_BYTES = 64 * 2**20  # Far above any model or table, so a larger file is a mistake.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: object) -> Path:
    """A path argument."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"Expected the path of a file, not {path!r:.80}.")
    return Path(path).expanduser()


def _decode(data: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:200]
    if head.count(0) > len(head) // 4:  # UTF-16 with no mark: ASCII has every other byte zero.
        return data.decode("utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le")
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", head)
        if declared and not declared[1].lower().startswith(b"utf"):
            return data.decode(declared[1].decode())
        text, line = data.decode("cp1252"), data.count(b"\n", 0, error.start) + 1
        warn(
            f"{path} is not UTF-8 (line {line}), so it was read as Windows-1252. If a name looks "
            "wrong, save the file as UTF-8."
        )
        return text


def read_text(path: Path) -> str:
    """A text file in any common encoding, with Unix line ends."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the file: {error.strerror}. Check its path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"The file is larger than the limit of {MAX_FILE_BYTES // 2**20} MB.")
    try:
        text = _decode(data, path)
    except (UnicodeError, LookupError):
        text = "\0"
    if "\0" in text:
        raise InputError("The file is not text in a known encoding. Unpack it, or save as UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return normalised(text)


def normalised(text: str) -> str:
    """Text in which letters and spaces that look alike are spelt alike."""
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Say where an input error comes from."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None


def read_toml(text: str, newest: int) -> dict[str, Any]:
    """A TOML document whose `format_version`, 1 if left out, this release can read."""
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(
            f"This is not valid TOML: {reason}. Text, and names with letters outside A-Z, go in "
            "straight double quotes."
        ) from None
    version = document.pop("format_version", 1)
    if isinstance(version, bool | str):
        raise InputError(f"format_version is {version!r}. Write it as a plain number, such as 1.")
    if version not in range(1, newest + 1):
        raise InputError(
            f"format_version is {version!r}, and this release reads up to {newest}. Upgrade jaxtau."
        )
    return document


def check_keys(
    table: object, known: Collection[str], required: Collection[str], where: str
) -> None:
    """Refuse a table with a misspelt or missing key."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where.capitalize()} must be a table of keys, not {table!r:.80}.")
    for key in table:
        if key not in known:
            raise unknown_name("key", key, known, where)
    for key in required:
        if key not in table:
            raise InputError(f"The key {key!r} is missing from {where}.")


def check_writable(path: Path, suffixes: Collection[str], overwrite: bool) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"Cannot tell the format of {path}. End it in {' or '.join(suffixes)}.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Choose another name.")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists. Choose another name, or pass overwrite=True (--overwrite)."
        )
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you can write in.")


@contextlib.contextmanager
def writing(path: Path, suffixes: Collection[str], overwrite: bool) -> Iterator[Path]:
    """Gives a temporary file, which takes the place of `path` only once it is complete."""
    check_writable(path, suffixes, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(
        f".{path.name:.100}.{secrets.token_hex(6)}.partial{path.suffix.lower()}"
    )
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        check_writable(path, suffixes, overwrite)  # A long job may have been overtaken.
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial(path: Path) -> None:
    """Delete what a killed `writing` left behind."""
    for partial in path.parent.glob(f".{glob.escape(path.name[:100])}.*.partial.*"):
        partial.unlink(missing_ok=True)
