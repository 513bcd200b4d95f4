"""From bytes to lines of text: decoding and line ends, in bounded memory."""

import codecs
import io
import itertools
import re
from collections.abc import Callable, Iterator

from dirprio.analysis.traces.compression import DamagedArchive
from dirprio.errors import DirprioError

MAX_LINE_CHARACTERS = 1 << 16
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

Chunk = tuple[int, list[str]]  # the number of a line, and the lines from there on without their ends


class BadLine(DirprioError):
    def __init__(self, number: int, reason: object) -> None:
        super().__init__(f"line {number}: {reason}")


def read_chunks(
    pieces: Iterator[bytes], encoding: str | None, note: Callable[[str], None], keep_unterminated: bool
) -> Iterator[Chunk]:
    """Yield a file's lines. `keep_unterminated` says whether to trust a last line with no line end."""
    number, rest = 1, ""
    try:
        for text in _decoded(pieces, encoding):
            lines = (rest + text.replace("\ufeff", "")).split("\n")  # marks recur where files were joined
            if len(lines[0]) > MAX_LINE_CHARACTERS:  # no later line can be: a piece is shorter than that
                raise BadLine(number, f"longer than the limit of {MAX_LINE_CHARACTERS} characters")
            if not text.isascii() and _STRAY_BYTE.search(text):
                note("some text is not UTF-8, and is kept as bytes; --encoding names a code page")
            rest = lines.pop()
            if lines:
                yield number, lines
                number += len(lines)
    except EOFError:
        note(f"the file is cut short; it was read up to line {number - 1}")
        return
    except UnicodeError as error:
        raise DirprioError(f"bad text after line {number - 1} ({error}); try --encoding") from None
    except DamagedArchive as error:
        raise DirprioError(f"the compressed data is damaged after line {number - 1} ({error})") from None
    if (rest := rest.rstrip("\x1a")) and keep_unterminated:  # DOS ends a file with Ctrl-Z
        yield number, [rest]


def numbered(chunks: Iterator[Chunk]) -> Iterator[tuple[int, str]]:
    return itertools.chain.from_iterable(enumerate(lines, first) for first, lines in chunks)


def is_text(start: bytes) -> bool:
    """Whether the first bytes of a file are text, in any encoding that needs no --encoding or a code page."""
    text = codecs.getincrementaldecoder(_encoding_of(start))("replace").decode(start)
    return len(_CONTROL.findall(text)) * 20 <= len(text)


def _decoded(pieces: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """Text with every kind of line end made \\n. Bytes that are not UTF-8 pass as they do in file names."""
    first = next(pieces, b"")
    encoding = encoding or _encoding_of(first)
    try:
        "".encode(encoding)  # turns away codecs that are not for text
        errors = "surrogateescape" if codecs.lookup(encoding).name == "utf-8" else "strict"
    except LookupError:
        raise DirprioError(f"{encoding!r} is not a known encoding") from None
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
    for piece in itertools.chain([first], pieces):
        yield decoder.decode(piece)
    yield decoder.decode(b"", final=True)


def _encoding_of(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]  # in UTF-16 with no mark, every other byte of ASCII is zero
    if odd.count(0) * 2 > len(odd) > even.count(0) * 8:
        return "utf-16-le"
    if even.count(0) * 2 > len(even) > odd.count(0) * 8:
        return "utf-16-be"
    return "utf-8"
