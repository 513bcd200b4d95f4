"""A file's bytes, decompressed if its magic number says so, in pieces of bounded size."""

import re
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

PIECE_BYTES = 1 << 15
_ZSTD_FEED_BYTES = 256  # zstd can expand 30,000-fold, and its decompressor takes no output limit


class DamagedArchive(Exception):
    pass


def decompressed(file: BinaryIO) -> Iterator[bytes]:
    """Raises EOFError where a compressed file is cut short, after yielding all that comes before the cut."""
    magic = file.read(10)
    file.seek(0)
    if magic.startswith(b"\x28\xb5\x2f\xfd") or magic[1:4] == b"\x2a\x4d\x18":  # a frame, or a skippable one
        return _unzstd(file)
    if magic.startswith(b"\x1f\x8b"):
        import gzip

        return _pieces(gzip.GzipFile(fileobj=file, mode="rb").read1, gzip.BadGzipFile, zlib.error)
    if magic.startswith(b"\xfd7zXZ\0"):
        import lzma

        return _pieces(lzma.LZMAFile(file).read1, lzma.LZMAError)
    if re.match(rb"BZh[1-9]1AY&SY", magic):
        import bz2

        return _pieces(bz2.BZ2File(file).read1, OSError)
    return _pieces(file.read)


def _pieces(read: Callable[[int], bytes], *signs_of_damage: type[Exception]) -> Iterator[bytes]:
    try:
        while piece := read(PIECE_BYTES):
            yield piece
    except signs_of_damage as error:
        raise DamagedArchive(error) from None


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
                raise DamagedArchive(error) from None
            for start in range(0, len(plain), PIECE_BYTES):
                yield plain[start : start + PIECE_BYTES]
            data = frame.unused_data if frame.eof else b""
    if not frame.eof:
        raise EOFError
