"""MATLAB files from v5 to v7. Those of v7.3 are HDF5.

Only the positions of the numeric arrays are parsed. SciPy's reader can only load a variable whole, and a damaged type
code crashes the interpreter in it.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.stored import RawArray, Selection, StoredArray, join_complex
from mrirecon.data.formats.unpacking import Unpack, unpacked

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT_CLASS, _NUMBER_CLASSES = 2, range(6, 16)
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_DAMAGED = "it is damaged or cut short. Copy or save it again."


@dataclass(frozen=True)
class SplitComplexArray(StoredArray):
    """A complex array that is stored as all real parts, then all imaginary parts."""

    shape: tuple[int, ...]
    real: RawArray
    imaginary: RawArray

    def fetch(self, selection: Selection) -> np.ndarray:
        return join_complex(self.real.fetch(selection), self.imaginary.fetch(selection))


@dataclass(frozen=True)
class Element:
    """A MAT-file data element: a type code, and where the content that it describes lies."""

    kind: int
    start: int
    stop: int


class MatParser:
    takes_logicals = False

    def __init__(self, path: Path, file: IO[bytes], unpack: Unpack | None = None) -> None:
        self.path, self.file, self.unpack = path, file, unpack
        self.body = Element(0, _HEADER_BYTES, file.seek(0, 2))
        self.order = "<" if self.read(Element(0, _HEADER_BYTES - 2, _HEADER_BYTES)) == b"IM" else ">"

    def read(self, element: Element) -> bytes:
        self.file.seek(element.start)
        return self.file.read(element.stop - element.start)

    def integers(self, element: Element) -> list[int]:
        return np.frombuffer(self.read(element), self.order + "u4").tolist()

    def children(self, parent: Element) -> Iterator[Element]:
        position = parent.start
        while position < parent.stop:
            kind, length = struct.unpack(self.order + "II", self.read(Element(0, position, position + 8)))
            short = kind >> 16  # up to four bytes share a word with their tag
            start, length = (position + 4, short) if short else (position + 8, length)
            if start + length > parent.stop:
                raise DataError(_DAMAGED)
            yield Element(kind & 0xFFFF, start, start + length)
            position = start + length + (0 if kind == _COMPRESSED else -(start + length - position) % 8)

    def arrays(self, matrix: Element, key: str = "") -> dict[str, StoredArray]:
        """A numeric variable, or the numeric fields of a single struct under names such as `scan/kspace`."""
        if matrix.kind != _MATRIX:
            raise DataError(_DAMAGED)
        parts = self.children(matrix)
        flags = self.integers(next(parts))[0] if matrix.stop > matrix.start else 0
        if (flags & _LOGICAL_FLAG and not self.takes_logicals) or flags & 0xFF not in (_STRUCT_CLASS, *_NUMBER_CLASSES):
            return {}
        shape, name = tuple(self.integers(next(parts))), self.read(next(parts)).decode("latin-1")
        if not (key := key or name) or 0 in shape:
            return {}
        if flags & 0xFF == _STRUCT_CLASS:
            return self._fields(parts, key) if math.prod(shape) == 1 else {}
        real = self._numbers(next(parts), shape)
        if flags & _COMPLEX_FLAG:
            return {key: SplitComplexArray(shape, real, self._numbers(next(parts), shape))}
        return {key: real}

    def _fields(self, parts: Iterator[Element], key: str) -> dict[str, StoredArray]:
        width, names = self.integers(next(parts))[0], self.read(next(parts)).decode("latin-1")
        arrays: dict[str, StoredArray] = {}
        for index, field in enumerate(parts):
            name = names[index * width : (index + 1) * width].partition("\0")[0]
            arrays |= self.arrays(field, f"{key}/{name}")
        return arrays

    def _numbers(self, element: Element, shape: tuple[int, ...]) -> RawArray:
        if element.kind in _NUMBER_TYPES:
            dtype = np.dtype(self.order + _NUMBER_TYPES[element.kind])
            array = RawArray(self.path, shape, dtype, element.start, column_major=True, unpack=self.unpack)
            if array.end == element.stop:
                return array
        raise DataError(_DAMAGED)


def matlab_arrays(path: Path, flags: bool = False) -> dict[str, StoredArray]:
    with path.open("rb") as file:
        parser = MatParser(path, file)
        if any(element.kind == _COMPRESSED for element in parser.children(parser.body)):
            parser = MatParser(path, unpacked(path, _inflate), _inflate)
        parser.takes_logicals = flags
        return {key: array for item in parser.children(parser.body) for key, array in parser.arrays(item).items()}


def _inflate(path: Path, copy: IO[bytes]) -> None:
    """Write the file as it would be without compression."""
    with path.open("rb") as file:
        parser = MatParser(path, file)
        copy.write(parser.read(Element(0, 0, _HEADER_BYTES)))
        for element in parser.children(parser.body):
            stream = zlib.decompressobj() if element.kind == _COMPRESSED else None
            for start in range(element.start if stream else element.start - 8, element.stop, 2**15):
                block = parser.read(Element(0, start, min(start + 2**15, element.stop)))
                copy.write(stream.decompress(block) if stream else block)
            copy.write(bytes(-copy.tell() % 8))
