import subprocess
import sys
from pathlib import Path

import pytest

from seqstan.errors import InputError
from seqstan.inputs.text import decode, read_text

TEXT = 'title = "Étude à 5 € – größer"\nn = 1\n'


def read(tmp_path, content, **options):
    path = tmp_path / "spec.toml"
    path.write_bytes(content)
    return read_text(path, what="spec", **options)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_with_or_without_a_mark(tmp_path, codec, mark):
    assert read(tmp_path, (mark + TEXT).encode(codec)) == TEXT


@pytest.mark.parametrize(
    ("codec", "text"), [("cp1252", TEXT), ("cp1251", "Препарат,1\nПлацебо,0\n")]
)
def test_code_pages(tmp_path, codec, text):
    assert read(tmp_path, text.encode(codec)) == text


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n"])
def test_line_ends(tmp_path, end):
    assert read(tmp_path, TEXT.replace("\n", end).encode()) == TEXT


def test_a_stray_byte_spoils_only_itself_and_a_guess_is_owned_up_to():
    assert decode(TEXT.encode() + b"# \x92\n", "It") == (TEXT + "# \ufffd\n", "utf-8")
    assert decode(TEXT.encode("cp1252"), "It") == (TEXT, "cp1252")
    assert decode(TEXT.encode(), "It") == (TEXT, None)


def test_a_stated_encoding_outranks_detection(tmp_path):
    assert read(tmp_path, "Łódź".encode("cp1250"), encoding="cp1250") == "Łódź"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "spec.toml' is empty"),
        (b"\xef\xbb\xbf \r\n", {}, "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "is binary"),
        (b"\0" * 64, {}, "is binary"),
        (b"n = 1", {"limit": 4}, "larger than the limit"),
        (b"a\nb\n\xe9", {"encoding": "utf-8"}, "not utf-8 text at line 3"),
        (b"n = 1", {"encoding": "klingon"}, "not a text encoding"),
    ],
)
def test_refusals(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **options)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match=r"The spec '.*absent' does not exist"):
        read_text(tmp_path / "absent", what="spec")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path, what="spec")


def test_import_is_light():
    code = "import sys, seqstan.inputs.text; print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], text=True
    )
    assert not {"numpy", "pandas", "charset_normalizer"} & set(loaded.split())
