"""From a path to a file's content: unzipped, bounded in size, and decoded."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path

from decpomdp_envs import limits
from decpomdp_envs.errors import ModelError, TooLargeError

ZIP_MAGIC = b"PK\x03\x04"
_GZIP_MAGIC = b"\x1f\x8b"
_OTHER_COMPRESSION = {b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "Zstandard"}
_BLOCK = 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A byte that is not UTF-8 is read as Windows-1252, which has Latin-1's letters.
_PLAIN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_PLAIN |= {0xFEFF: "", 0x200B: "", 0x2212: "-", 0x201C: '"', 0x201D: '"', 0xDC93: '"', 0xDC94: '"'}
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")


def content(path: Path) -> bytes:
    """The bytes of a file, after gzip if it has that."""
    with path.open("rb") as file:
        if not file.peek(2).startswith(_GZIP_MAGIC):
            return _bounded(file)
        try:
            with gzip.GzipFile(fileobj=file) as unzipped:
                return _bounded(unzipped)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ModelError(
                f"the gzip data is damaged or cut short ({error}); get a new copy"
            ) from error


def text_blocks(data: bytes) -> Iterator[str]:
    """Decode `data` in blocks of whole lines, each line ending in `\\n`."""
    encoding = _encoding(data)
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors)
    lines_read = 0
    try:
        while block := stream.read(_BLOCK) + stream.readline(limits.MAX_LINE_LENGTH + 1):
            if len(block) - block.rfind("\n", 0, -1) > limits.MAX_LINE_LENGTH:
                raise TooLargeError(
                    f"a line has more than {limits.MAX_LINE_LENGTH:,} characters, which is the "
                    "limit; break it into several"
                )
            if "\0" in block or "\x1b" in block:
                raise ModelError(_not_text(data, block, lines_read))
            lines_read += block.count("\n")
            if not block.isascii():
                plain = _NOT_ASCII.sub(lambda found: found[0].translate(_PLAIN), block)
                block = unicodedata.normalize("NFC", plain)
            # DOS editors end a file with Ctrl-Z.
            yield block if block.endswith("\n") else block.removesuffix("\x1a") + "\n"
    except UnicodeError as error:
        raise ModelError(
            f"the file begins as {encoding.upper()} text, but is damaged or cut short; "
            "save it again as UTF-8"
        ) from error


def _bounded(file: io.BufferedIOBase) -> bytes:
    data = io.BytesIO(file.read(len(ZIP_MAGIC)))
    limit = limits.MAX_NPZ_BYTES if data.read() == ZIP_MAGIC else limits.MAX_FILE_BYTES
    while block := file.read(_BLOCK):
        data.write(block)
        limits.require_file_size(data.tell(), limit)
    return data.getvalue()


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in data[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def _not_text(data: bytes, block: str, lines_before: int) -> str:
    for magic, name in _OTHER_COMPRESSION.items():
        if data.startswith(magic):
            return f"the file is compressed with {name}; unpack it, or use gzip"
    code = "\0" if "\0" in block else "\x1b"
    line = lines_before + 1 + block.count("\n", 0, block.index(code))
    if code == "\x1b":
        return f"line {line}: there is a terminal's colour or escape code here; remove it"
    return (
        f"line {line}: there is a null byte here, so the file is binary or damaged; a model "
        "file is .dpomdp or .pomdp text, or an .npz"
    )
