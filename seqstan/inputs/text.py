"""Open a user's file and decode it. Every spec comes through here, so imports stay light."""

import codecs
import re
import stat
from pathlib import Path
from typing import NamedTuple

from seqstan.errors import InputError

SIZE_LIMIT = 200_000_000  # bytes

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# What spreadsheets save, commonest first. All agree on digits and ASCII letters.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950"),
    *("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "mac_roman", "cp850"),
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SAMPLE = 4096


class Decoded(NamedTuple):
    text: str
    guess: str | None  # the encoding, if neither the file nor the user settled it


def read_text(
    path: Path, *, what: str, encoding: str | None = None, limit: int = SIZE_LIMIT
) -> str:
    """The file's text, with `\\n` line ends and no byte-order mark.

    `what` names the file in messages, as in "spec" or "data file". `limit` is in bytes.
    """
    return decode(read_bytes(path, what=what, limit=limit), describe(path, what), encoding).text


def describe(path: Path, what: str) -> str:
    """The file as the subject of a sentence."""
    return f"The {what.removeprefix('the ')} '{path}'"


def read_bytes(path: Path, *, what: str, limit: int = SIZE_LIMIT) -> bytes:
    """The whole of a file or pipe that holds at most `limit` bytes."""
    name = describe(path, what)
    too_large = InputError(f"{name} is larger than the limit of {limit / 1e6:g} MB.")
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{name} is a folder. Give the path of a file.")
        if status.st_size > limit:
            raise too_large
        with path.open("rb") as file:
            content = file.read(limit + 1)  # a pipe does not state its size
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{name} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}.") from None
    if len(content) > limit:
        raise too_large
    return content


def decode(content: bytes, name: str, encoding: str | None = None) -> Decoded:
    """Text from bytes. A byte-order mark outranks `encoding`, which outranks detection."""
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    codec = marked or known_encoding(encoding) or _wide_encoding(content)
    guess = None if codec or _is_utf8(content) else narrow_encoding(content)
    codec = codec or guess or "utf-8"
    try:
        text = content.decode(codec, "replace" if guess else "strict")
    except UnicodeError as error:
        before = content[: getattr(error, "start", 0)]
        line = max(before.count(b"\n"), before.count(b"\r")) + 1
        raise InputError(
            f"{name} is not {codec} text at line {line}. Save it again as UTF-8 text."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    if _CONTROL_CHARACTER.search(text):
        raise InputError(f"{name} is binary or damaged, not plain text. Save it as UTF-8 text.")
    if not text.strip():
        raise InputError(f"{name} is empty.")
    # Text mode on Windows turns a CRLF that a program wrote into CR CR LF.
    return Decoded(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guess)


def known_encoding(encoding: str | None) -> str | None:
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"'{encoding}' is not a text encoding. Give --encoding a name such as utf-8 or cp1252."
        ) from None
    return encoding


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def narrow_encoding(content: bytes) -> str:
    """UTF-8 if the bytes allow it, but for a stray few, or else the likeliest code page.

    A wrong code page can garble an accented name, but never a number.
    """
    # In a code page, most runs of high bytes are not UTF-8.
    runs = [_is_utf8(run) for run in set(re.findall(rb"[\x80-\xff]+", content))]
    if 2 * sum(runs) >= len(runs):
        return "utf-8"
    # Detection is erratic on a few accents in mostly ASCII text, the commonest case by far.
    if _looks_western(content):
        return "cp1252"

    from charset_normalizer import from_bytes

    words = b" ".join(word for word in re.split(rb'[\s,;"]+', content) if not word.isascii())
    best = from_bytes(words, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "latin-1"


def _looks_western(content: bytes) -> bool:
    """Other scripts, read as Windows-1252, give long runs of accents or undefined bytes."""
    return not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", content)


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark, told from where the zero bytes of ASCII characters fall."""
    sample = content[:_SAMPLE]
    zeros = [2 * lane.count(0) > len(lane) for lane in (sample[start::4] for start in range(4))]
    match zeros:
        case [False, _, True, True]:
            return "utf-32-le"
        case [True, True, _, False]:
            return "utf-32-be"
        case [False, True, False, True]:
            return "utf-16-le"
        case [True, False, True, False]:
            return "utf-16-be"
    return None
