"""The one place where files become text, and text becomes files."""

from __future__ import annotations

import codecs
import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path

from polyrelax.formats.packing import PACKINGS, packing_of
from polyrelax.model.errors import LimitError, ModelError, Place, UsageError
from polyrelax.model.limits import MAX_FILE_BYTES

FilePath = str | os.PathLike[str]
STANDARD_STREAM = "-"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Of zip, 7z and Zstandard.
_ARCHIVE_MARKS = (b"PK\x03\x04", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")
# Without the three that switch character sets in ISO 2022.
_NEVER_TEXT = re.compile(r"[\x00-\x08\x10-\x1a\x1c-\x1f]")
# Windows-1252, with each of its five gaps kept as the control character of that number.
_ANY_BYTES = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
UNDECODED = re.compile(r"[\x0e\x0f\x1b\x81\x8d\x8f\x90\x9d]")
_SAMPLE_BYTES = 4096
_DOS_END_OF_FILE = "\x1a"


def source_name(path: FilePath) -> str:
    """What messages call the input."""
    return "<stdin>" if os.fspath(path) == STANDARD_STREAM else os.fspath(path)


def read_data(path: FilePath) -> bytes:
    """The content of a file, or of standard input for "-", unpacked."""
    place = Place(source_name(path))
    data = _read_bytes(path, place)
    if packing := packing_of(data):
        data = packing.unpacked(data, MAX_FILE_BYTES, place)
    if packing_of(data) or data.startswith(_ARCHIVE_MARKS):
        raise ModelError("this is a compressed file, not text; unpack it first", place)
    return data


def read_text(path: FilePath) -> str:
    return text_of(read_data(path), Place(source_name(path)))


def text_of(data: bytes, place: Place, has_comments: bool = False) -> str:
    """With every line ending as a line feed.

    Comments may be in any legacy encoding, so with `has_comments` the text may hold `UNDECODED` characters.
    """
    text = (
        _decode(data, place, has_comments).replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)
    )
    if control := (_NEVER_TEXT if has_comments else _CONTROL_CHARACTER).search(text):
        raise ModelError(
            f"this is binary data, not text (it has the character {control[0]!r}); save it as plain UTF-8",
            Place(place.source, text.count("\n", 0, control.start()) + 1),
        )
    if not text or text.isspace():
        raise ModelError("the input is empty; check that it was saved or piped in", place)
    return text


def _read_bytes(path: FilePath, place: Place) -> bytes:
    too_large = LimitError(f"the input is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB", place)
    try:
        if os.fspath(path) == STANDARD_STREAM:
            data = _read_standard_input()
        elif os.path.isdir(path):
            raise ModelError("this is a directory; name a file in it", place)
        elif os.path.getsize(path) > MAX_FILE_BYTES:
            raise too_large
        else:
            with open(path, "rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise ModelError("no such file; check the path", place) from None
    except OSError as error:
        raise ModelError(f"cannot read the file: {error.strerror or error}", place) from None
    # A pipe has no size to ask for beforehand.
    if len(data) > MAX_FILE_BYTES:
        raise too_large
    return data


def _read_standard_input() -> bytes:
    if sys.stdin is None:
        return b""
    if hasattr(sys.stdin, "buffer"):
        return sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
    return sys.stdin.read(MAX_FILE_BYTES + 1).encode()


def _decode(data: bytes, place: Place, has_comments: bool) -> str:
    for encoding in _likely_encodings(data):
        if encoding == "cp1252" and has_comments:
            return codecs.charmap_decode(data, "strict", _ANY_BYTES)[0]
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
    raise ModelError(
        "this is binary data or damaged text, not UTF-8, UTF-16 or Windows-1252; save it as plain UTF-8",
        place,
    )


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return (encoding,)
    # Unmarked UTF-16 shows in its ASCII characters, whose other byte is zero.
    sample = data[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > max(len(sample) // 16, 4 * min(even, odd)):
        return ("utf-16-le" if odd > even else "utf-16-be",)
    return ("utf-8", "cp1252")


def write_text(path: FilePath, text: str) -> None:
    """Writes UTF-8, to standard output for "-". A file is replaced whole or left as it was."""
    if os.fspath(path) == STANDARD_STREAM:
        sys.stdout.write(text)
        return
    data = text.encode(errors="backslashreplace")
    target = Path(path)
    if packing := PACKINGS.get(target.suffix.lower()):
        data = packing.packed(data)
    try:
        if target.is_dir():
            raise UsageError(f"cannot write {os.fspath(path)!r}: it is a directory; name a file")
        if target.exists() and not target.is_file():
            # A pipe or a device must be written to, not replaced.
            target.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(target)), data)
    except FileNotFoundError:
        raise UsageError(f"cannot write {os.fspath(path)!r}: its folder does not exist; create it") from None
    except OSError as error:
        raise UsageError(f"cannot write {os.fspath(path)!r}: {error.strerror or error}") from None


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".polyrelax-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            with suppress(FileNotFoundError):
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
