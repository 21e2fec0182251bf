"""The outside of a MAT-file: its kind, and the names and sizes of its variables.

SciPy and mat-io allocate whatever a header announces, and SciPy loses the names of MATLAB's
objects. So the tags are checked here before either library sees the data. They are described in
MathWorks, "MAT-File Format".
"""

import io
import math
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Literal

from robustl1.files.errors import FileError
from robustl1.runtime import options

HEADER_BYTES = 128

# Types of data elements, and classes of arrays
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800

_UNREADABLE = (ValueError, struct.error, zlib.error)

#: An array inside a cell or struct costs about as much time and memory as this many numbers.
ARRAY_COST = 200
#: The most cell arrays, structs and objects around a value. The libraries read them recursively.
MAX_DEPTH = 200

_SAVE_AGAIN = "Save it again with save('-v7', 'file.mat', ...)."
_OTHER_KINDS = {
    b"Octave-1-": "in Octave's own binary format",
    b"\x89HDF": "a plain HDF5 file, as Octave's save -hdf5 writes",
    b"\x1f\x8b": "a gzip archive, as Octave's save -zip writes",
}


def file_version(path: Path, header: bytes) -> Literal["4", "5", "7.3"]:
    """Tell the kind of MAT-file from its first bytes. Versions 6 and 7 have the layout of 5."""
    for start, kind in _OTHER_KINDS.items():
        if header.startswith(start):
            raise FileError(f"{path} is not a MAT-file: it is {kind}. {_SAVE_AGAIN}")
    if header.startswith(b"version https://git-lfs"):
        raise FileError(f"{path} is a Git LFS pointer. Fetch the file itself with git lfs pull.")
    if header[124:] in (b"\0\1IM", b"\1\0MI"):
        return "5"
    if header[124:] in (b"\0\2IM", b"\2\0MI"):
        return "7.3"
    if len(header) < HEADER_BYTES and b"MATLAB".startswith(header[:6]):
        raise damaged(path, "it ends inside its header" if header else "it is empty")
    if b"\0\0" in (header[:2], header[2:4]):
        return "4"
    kind = "a text file" if header.isascii() else "of an unknown kind"
    raise FileError(f"{path} is not a MAT-file: it is {kind}. {_SAVE_AGAIN}")


def damaged(path: Path, cause: object) -> FileError:
    """The error for a file that is cut short or corrupt."""
    return FileError(f"{path} is truncated or damaged: {cause}. Copy or save it again.")


def too_deep(path: Path, name: str) -> FileError:
    """The error for a file whose values are nested too deeply."""
    return FileError(
        f"{path} is nested too deeply: {name or 'its object data'} has cells or structs within "
        f"one another beyond the limit of {MAX_DEPTH} levels. Pass names=[...] to load only some "
        "variables, or save the model in a file of its own."
    )


class SizeAllowance:
    """Counts the numbers that are about to be loaded, against the toolbox's size limit."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.used = 0.0

    def spend(self, name: str, entries: float) -> None:
        """Count ``entries`` more numbers for the variable ``name``."""
        self.used += entries
        self.afford(name, 0)

    def descend(self, name: str, depth: int) -> None:
        """Raise `FileError` if a value within ``name`` lies too deep."""
        if depth > MAX_DEPTH:
            raise too_deep(self.path, name)

    def afford(self, name: str, entries: float) -> None:
        """Raise `FileError` unless there is room for ``entries`` more numbers."""
        if self.used + entries > options.MAX_ENTRIES:
            raise FileError(
                f"{self.path} is too large: with {name or 'its MATLAB objects'} it holds "
                f"{self.used + entries:.3g} numbers or more, beyond the size limit of "
                f"{options.MAX_ENTRIES:.0e}. Pass names=[...] to load only some variables, or "
                "save the model in a file of its own."
            )


@dataclass
class Contents:
    """What one variable of a version 5 file holds, at any depth."""

    #: The variable, uncompressed, with its tag.
    element: bytes
    #: The classes of the objects whose numbers lie elsewhere in the file.
    opaque: list[str] = field(default_factory=list)
    complex: bool = False


@dataclass(frozen=True)
class Entry:
    """One variable of a version 5 file. The nameless one holds the data of all MATLAB objects."""

    name: str
    #: The class, if the variable itself is a MATLAB object or a function handle.
    classname: str | None
    start: int
    stored_bytes: int
    #: At least the length of the variable once it is uncompressed.
    unpacked_bytes: int
    compressed: bool
    #: What its header says of its size, in numbers.
    size: float


class _Cursor:
    """Reads arrays in the order that SciPy does, which is by their structure.

    The byte count in an array's tag cannot be trusted: Octave's is wrong for objects.
    """

    def __init__(self, data: bytes, order: str) -> None:
        self._data, self._order = memoryview(data), order
        self.at = 0

    def _integers(self, data: memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def _take(self, size: int) -> memoryview:
        self.at += size
        if self.at > len(self._data):
            raise ValueError("the data end early")
        return self._data[self.at - size : self.at]

    def _part(self) -> memoryview:
        tag = self._take(8)
        kind, size = self._integers(tag)
        if kind & 0xFFFF not in _DATA_TYPES:
            raise ValueError("unknown type of data")
        if kind >> 16:  # up to four bytes share the tag
            return tag[4 : 4 + (kind >> 16)]
        data = self._take(size)
        self.at += -size % 8
        return data

    def _text(self) -> str:
        return bytes(self._part()).decode("latin1")

    def tag(self) -> int:
        """Read the tag of an array, and return its byte count."""
        kind, size = self._integers(self._take(8))
        if kind != _MATRIX:
            raise ValueError("no array starts here")
        return size

    def head(self) -> tuple[int, int, str, str | None]:
        """Read the flags, the number of entries, the name and the opaque class of an array."""
        flags, _ = self._integers(self._part())
        if flags & 0xFF == _OPAQUE:
            name, _system, classname = self._text(), self._text(), self._text()
            return flags, 1, name, classname
        rows, cols, *more = self._integers(self._part())
        handle = "function_handle" if flags & 0xFF == _FUNCTION else None
        return flags, math.prod([rows, cols, *more]), self._text(), handle

    def walk(self, contents: Contents, spend: Callable[[float, int], None], depth: int = 0) -> None:
        """Read past one array and all that it holds, noting their kinds, sizes and depths."""
        if not self.tag():
            return
        flags, entries, _, classname = self.head()
        kind, imaginary = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
        contents.complex |= imaginary
        if classname:
            contents.opaque.append(classname)
        if _CHAR <= kind < _FUNCTION:
            spend(entries, depth)
            for _part in range((3 if kind == _SPARSE else 1) + imaginary):
                self._part()
            return
        children = 1
        if kind in (_STRUCT, _OBJECT):
            if kind == _OBJECT:
                self._text()
            (width,) = self._integers(self._part())
            children = len(self._part()) // max(width, 1)
        elif kind not in (_CELL, _FUNCTION, _OPAQUE):
            raise ValueError("unknown class of array")
        spend(entries * max(children, 1) * ARRAY_COST, depth)
        for _child in range(entries * children):
            self.walk(contents, spend, depth + 1)


class Directory:
    """The variables of a version 5 file, found without unpacking their data."""

    def __init__(self, path: Path, stream: BinaryIO, header: bytes) -> None:
        self._path, self._stream = path, stream
        self._order = "<" if header.endswith(b"IM") else ">"
        self._octave = b"Octave" in header
        self._allowance = SizeAllowance(path)
        self.entries: dict[str, Entry] = {}
        end, start = stream.seek(0, io.SEEK_END), HEADER_BYTES
        while start < end:
            try:
                entry = self._entry(start)
            except RecursionError:
                raise too_deep(path, f"the variable at byte {start}") from None
            except _UNREADABLE as error:
                raise damaged(path, f"the variable at byte {start} is unreadable") from error
            start += entry.stored_bytes
            if start > end:
                raise damaged(path, f"it ends inside {entry.name or 'its object data'}")
            self.entries[entry.name] = entry

    def _read(self, start: int, size: int) -> bytes:
        self._stream.seek(start)
        return self._stream.read(size)

    def _entry(self, start: int) -> Entry:
        head = self._read(start, 4096)
        kind, stored = struct.unpack_from(self._order + "II", head)
        compressed = kind == _COMPRESSED
        if compressed:
            head = zlib.decompressobj().decompress(head[8 : 8 + stored], 1024)
        cursor = _Cursor(head, self._order)
        unpacked = 8 + cursor.tag()
        flags, entries, name, classname = cursor.head()
        size = max(entries, unpacked / 8)
        if self._octave and flags & 0xFF <= _OBJECT and size < options.MAX_ENTRIES:
            unpacked = 2 * unpacked + 4096
            if not compressed:
                cursor = _Cursor(self._read(start, unpacked), self._order)
                cursor.walk(Contents(b""), lambda entries, depth: None)
                stored = cursor.at - 8
        return Entry(name, classname, start, 8 + stored, unpacked, compressed, size)

    def unpack(self, entry: Entry) -> Contents:
        """Read and check one variable, and count it against the size limit."""

        def spend(entries: float, depth: int) -> None:
            self._allowance.descend(entry.name, depth)
            self._allowance.spend(entry.name, entries)

        self._allowance.afford(entry.name, entry.size)
        element = self._read(entry.start, entry.stored_bytes)
        try:
            if entry.compressed:
                element = zlib.decompressobj().decompress(element[8:], entry.unpacked_bytes + 8)
            contents = Contents(element)
            _Cursor(element, self._order).walk(contents, spend)
        except FileError:
            raise
        except _UNREADABLE as error:
            raise damaged(self._path, f"{entry.name or 'its object data'} is unreadable") from error
        return contents


def count_hdf5(node: Any, name: str, allowance: SizeAllowance, shared: bool) -> None:
    """Count what a variable of a version 7.3 file holds, references followed.

    A value is read once for each reference to it, unless it is among the ``shared`` object data.
    """
    waiting, seen = [(node, 0)], set()
    while waiting:
        node, depth = waiting.pop()
        if shared and node.id in seen:
            continue
        seen.add(node.id)
        allowance.descend(name, depth)
        if "MATLAB_sparse" in node.attrs:
            allowance.spend(name, int(node.attrs["MATLAB_sparse"]) * (node["jc"].size - 1))
        elif not hasattr(node, "dtype"):
            allowance.spend(name, len(node) * ARRAY_COST)
            waiting += [(child, depth + 1) for child in node.values()]
        elif node.dtype.kind != "O":
            allowance.spend(name, int(node.size))
        else:
            allowance.spend(name, int(node.size) * ARRAY_COST)
            waiting += [(node.file[link], depth + 1) for link in node[()].flat if link]
