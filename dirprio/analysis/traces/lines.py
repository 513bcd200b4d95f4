"""From a file to lines of text: decompression, decoding and line ends, in bounded memory."""

import codecs
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

from dirprio.errors import DirprioError

MAX_LINE_CHARACTERS = 1 << 16
_CHUNK_BYTES = 1 << 15
_ZSTD_FEED_BYTES = 256  # zstd can expand 30,000-fold, and its decompressor takes no output limit
_STRAY_BYTE = re.compile("[\udc80-\udcff]")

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
    file: BinaryIO, encoding: str | None, note: Callable[[str], None], keep_unterminated: Callable[[], bool]
) -> Iterator[Chunk]:
    """Yield a file's lines. `keep_unterminated` says whether to trust a last line with no line end."""
    number, rest = 1, ""
    try:
        for text in _decoded(_decompressed(file), encoding):
            lines = (rest + text.replace("\ufeff", "")).split("\n")  # marks recur where files were joined
            if len(lines[0]) > MAX_LINE_CHARACTERS:  # no later line can be: a chunk is shorter than that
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
    except (gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        raise DirprioError(f"the compressed data is damaged after line {number - 1} ({error})") from None
    if (rest := rest.rstrip("\x1a")) and keep_unterminated():  # DOS ends a file with Ctrl-Z
        yield number, [rest]


def numbered(chunks: Iterator[Chunk]) -> Iterator[tuple[int, str]]:
    return itertools.chain.from_iterable(enumerate(lines, first) for first, lines in chunks)


def _decompressed(file: BinaryIO) -> Iterator[bytes]:
    """Raises EOFError at a cut, after yielding all that comes before it."""
    magic = file.read(6)
    file.seek(0)
    if magic.startswith(b"\x28\xb5\x2f\xfd") or magic[1:4] == b"\x2a\x4d\x18":  # a frame, or a skippable one
        return _unzstd(file)
    read = file.read
    if magic.startswith(b"\x1f\x8b"):
        read = gzip.GzipFile(fileobj=file, mode="rb").read1
    elif magic == b"\xfd7zXZ\0":
        read = lzma.LZMAFile(file).read1  # noqa: SIM115 (the caller closes the file beneath)
    elif magic.startswith((b"PK\3\4", b"BZh9")):
        raise DirprioError("this is a zip, spreadsheet or bzip2 file; unpack it, or save it as CSV")
    return iter(lambda: read(_CHUNK_BYTES), b"")


def _unzstd(file: BinaryIO) -> Iterator[bytes]:
    import zstandard

    decompressor = zstandard.ZstdDecompressor()
    frame = decompressor.decompressobj()
    while data := file.read(_ZSTD_FEED_BYTES):
        while data:
            if frame.eof:
                frame = decompressor.decompressobj()
            try:
                plain = frame.decompress(data)
            except zstandard.ZstdError as error:
                raise zlib.error(error) from None
            for start in range(0, len(plain), _CHUNK_BYTES):
                yield plain[start : start + _CHUNK_BYTES]
            data = frame.unused_data if frame.eof else b""
    if not frame.eof:
        raise EOFError


def _decoded(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """Text with every kind of line end made \\n. Bytes that are not UTF-8 pass as they do in file names."""
    first = next(chunks, b"")
    encoding = encoding or _encoding_of(first)
    try:
        "".encode(encoding)  # turns away codecs that are not for text
        errors = "surrogateescape" if codecs.lookup(encoding).name == "utf-8" else "strict"
    except LookupError:
        raise DirprioError(f"{encoding!r} is not a known encoding") from None
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
    for chunk in itertools.chain([first], chunks):
        yield decoder.decode(chunk)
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
