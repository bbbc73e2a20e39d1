"""Decoding, writing and the choice of format."""

import gzip
import io
import os

import pytest

from polyrelax.formats import dumps, files, loads, read, write
from polyrelax.formats.files import read_text, write_text
from polyrelax.model.errors import LimitError, ModelError, UsageError

TEXT = "var é\nminimize 2×é²\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    path = tmp_path / "m.poly"
    path.write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(path) == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \n", "empty"),
        (bytes(range(256)), "binary"),
        (bytes(64), "binary"),
        (TEXT.encode("utf-16")[:-1], "damaged"),
        (gzip.compress(gzip.compress(TEXT.encode())), "compressed"),
        (gzip.compress(TEXT.encode())[:-9], "truncated"),
    ],
)
def test_content_that_is_not_text(tmp_path, content, message):
    path = tmp_path / "m.poly"
    path.write_bytes(content)
    with pytest.raises(ModelError, match=message) as caught:
        read(path)
    assert caught.value.place.source == str(path)


def test_missing_file_and_directory(tmp_path):
    with pytest.raises(ModelError, match="no such file"):
        read(tmp_path / "absent.poly")
    with pytest.raises(ModelError, match="is a directory"):
        read(tmp_path)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 5)
    monkeypatch.setattr("sys.stdin", io.StringIO(TEXT))
    write_text(tmp_path / "m.poly", TEXT)
    for path in (tmp_path / "m.poly", "-"):
        with pytest.raises(LimitError):
            read(path)


def test_standard_streams(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode("utf-16"))))
    write(read("-"), "-")
    assert "minimize 2*é^2" in capsys.readouterr().out


def test_format_by_extension_or_name(tmp_path):
    write(loads(TEXT), tmp_path / "m.POLY")
    write(loads(TEXT), tmp_path / "m.txt", "poly")
    assert read(tmp_path / "m.POLY").name == read(tmp_path / "m.txt", "poly").name == "m"
    with pytest.raises(UsageError, match="extension"):
        read(tmp_path / "m.txt")
    with pytest.raises(UsageError, match="cannot write the format 'boxqp'"):
        dumps(loads(TEXT), "boxqp")


def test_unwritable_paths(tmp_path):
    with pytest.raises(UsageError, match="folder does not exist"):
        write_text(tmp_path / "absent" / "m.lp", TEXT)
    with pytest.raises(UsageError, match="is a directory"):
        write_text(tmp_path, TEXT)


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "m.poly"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(UsageError, match="No space"):
        write_text(path, TEXT)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_write_follows_a_link_and_keeps_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_text(link, "new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)
