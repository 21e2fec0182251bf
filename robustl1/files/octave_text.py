"""Octave's text format, which a plain ``save`` writes.

A variable is the lines ``# name:`` and ``# type:``, further ``# key: value`` lines with its sizes,
and then its numbers, its text or the variables that it holds. Nothing marks where it ends, so
even a variable that is not wanted has to be walked.
"""

import codecs
import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from robustl1.files import container
from robustl1.files.errors import FileError, UnsupportedObject

_KEY = re.compile(r"\s*[#%]\s*([a-z]+):\s*(.*?)\s*")
_START = re.compile(
    r"\s*[#%]\s*(Created by Octave|name:)|.*^[#%] name: \w+\s+[#%] type:", re.M | re.S
)
_NUMERIC = re.compile(
    r"(?P<sparse>sparse )?(?P<single>float )?(?P<kind>complex|bool|u?int\d+)? ?"
    r"(?P<layout>scalar|(?:diagonal |null_)?matrix)?"
)
_TEXTS = ("string", "sq_string", "null_string", "null_sq_string")
_WIDE_MARKS = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
# No number takes more characters, with its blank and an imaginary part.
_NUMBER_WIDTH = 52
# The end of a range may miss a whole step by this share, as in 0:0.1:0.3.
_RANGE_ROUNDING = 3 * np.finfo(float).eps


def is_octave_text(start: bytes) -> bool:
    """Whether a file that starts with these bytes is in this format."""
    text = start.decode("utf-16" if start.startswith(_WIDE_MARKS) else "utf-8-sig", "replace")
    return "\0" not in text and _START.match(text.replace("\r", "\n")) is not None


class TextFile:
    """Reads the variables of a file, as `robustl1.files.reading` describes them.

    ``stored_object`` makes the value that stands for an object, of its class and its properties.
    """

    def __init__(
        self, path: Path, stream: BinaryIO, stored_object: Callable[[str, Any], Any]
    ) -> None:
        self._path, self._stored_object = path, stored_object
        self._allowance = container.SizeAllowance(path)
        self._allowance.afford("its text", stream.seek(0, io.SEEK_END) / _NUMBER_WIDTH)
        stream.seek(0)
        if stream.read(2) in _WIDE_MARKS:
            stream.seek(0)
            stream = io.BytesIO(stream.read().decode("utf-16").encode())
        stream.seek(0)
        first = stream.readline(container.HEADER_BYTES * 8)
        stream.seek(len(codecs.BOM_UTF8) * first.startswith(codecs.BOM_UTF8))
        # Lengths count bytes, and a line end as one. In latin1 a byte is a character.
        self._lines = io.TextIOWrapper(stream, "latin1", newline=None if b"\r" in first else "\n")
        self._line, self._number = "", 0
        self._variable, self._wanted = "", True
        #: Whether the file ends in a number and not in a line end, as one that was cut short may.
        self.ends_abruptly = False
        self._advance()

    def variables(self, names: Sequence[str] | None) -> dict[str, Any]:
        """All variables by name. Those that are not in ``names`` are ``None``."""
        found = {}
        try:
            while self._skip_comments():
                self._variable = _decoded(self._need("name"))
                self._wanted = names is None or self._variable in names
                found[self._variable] = self._value(0)
        except FileError:
            raise
        except (ValueError, OverflowError) as error:
            where = f"line {self._number}" + f", in {self._variable}" * bool(self._variable)
            raise container.damaged(self._path, f"at {where}, {error}") from None
        finally:
            self._lines.detach()
        return found

    def _advance(self) -> str:
        line, self._line = self._line, self._lines.readline()
        self._number += bool(self._line)
        return line

    def _skip_comments(self) -> bool:
        """Go to the next line that has a key or data; false at the end of the file."""
        while self._line and not _KEY.fullmatch(self._line) and self._line.lstrip()[:1] in "#%":
            self._advance()
        return bool(self._line)

    def _take(self, key: str) -> str | None:
        """The value of the next line, if that has this key."""
        self._skip_comments()
        match = _KEY.fullmatch(self._line)
        if match is None or match[1] != key:
            return None
        self._advance()
        return match[2]

    def _need(self, key: str) -> str:
        if (value := self._take(key)) is None:
            found = f"{self._line.strip()[:40]!r}" if self._line else "the end of the file"
            raise ValueError(f"'# {key}:' was expected, not {found}")
        return value

    def _size(self, key: str) -> int:
        if not (text := self._need(key)).isdecimal():
            raise ValueError(f"{text[:40]!r} is no size")
        return int(text)

    def _shape(self) -> tuple[int, ...]:
        if (dimensions := self._take("ndims")) is None:
            return self._size("rows"), self._size("columns")
        sizes = self._advance().split()
        if len(sizes) != int(dimensions) or not all(map(str.isdecimal, sizes)):
            raise ValueError(f"{dimensions} sizes were expected")
        return tuple(map(int, sizes))

    def _spend(self, entries: float) -> None:
        if self._wanted:
            self._allowance.spend(self._variable, entries)

    def _data(self) -> Iterator[str]:
        """The lines up to the next key."""
        while self._skip_comments() and not _KEY.fullmatch(self._line):
            self.ends_abruptly = not self._line[-1].isspace()
            yield self._advance()

    def _numbers(self, count: int, dtype: Any = float) -> Any:
        """The next ``count`` real numbers. The parts of a complex one count as two."""
        numbers, filled = np.empty(count, dtype), 0
        read = int if numbers.dtype.kind in "iu" else _float
        for line in self._data():
            words = line.replace("(", " ").replace(",", " ").replace(")", " ").split()
            if filled + len(words) > count:
                raise ValueError(f"there are more than the {count} number(s) that were announced")
            numbers[filled : filled + len(words)] = list(map(read, words))
            filled += len(words)
        if filled < count:
            raise ValueError(f"there are {filled} of the {count} number(s) that were announced")
        return numbers

    def _value(self, depth: int) -> Any:
        self._allowance.descend(self._variable, depth)
        kind = self._need("type").removeprefix("global ")
        if kind in _TEXTS:
            return self._text()
        if kind == "cell":
            return self._cell(depth)
        if kind in ("struct", "scalar struct"):
            self._skip_comments()
            shape = self._shape() if "ndims" in self._line else None
            return self._struct(depth, shape, in_cells=kind == "struct")
        if kind == "class":
            classname = self._need("classname")
            return self._stored_object(classname, self._struct(depth, None, in_cells=True))
        if kind == "function handle":
            return self._handle(depth)
        if kind == "lazy_index":  # what find returns
            self._need("name")
            return self._value(depth + 1)
        numeric = _NUMERIC.fullmatch(kind)
        if self._wanted and numeric:
            return self._array(**numeric.groupdict())
        if self._wanted and kind in ("range", "double_range"):
            return self._range()
        if self._wanted and kind == "permutation matrix":
            return self._permutation()
        while self._line and not ((key := _KEY.fullmatch(self._line)) and key[1] == "name"):
            self._advance()
        return UnsupportedObject(kind, "Save its numbers as plain matrices.")

    def _array(
        self, sparse: str | None, single: str | None, kind: str | None, layout: str | None
    ) -> Any:
        stored = self._size("nnz") if sparse else 0
        self._skip_comments()
        by_columns = "ndims" in self._line
        shape = (1, 1) if layout in (None, "scalar") else self._shape()
        self._spend(max(math.prod(shape), stored))
        parts, whole = 1 + (kind == "complex"), "int" in (kind or "")
        if sparse:
            table = self._numbers(stored * (2 + parts)).reshape(stored, 2 + parts)
            at, values = table[:, :2] - 1, table[:, 2:].ravel()
            if not np.all((at >= 0) & (at < shape) & (at % 1 == 0)):
                raise ValueError("an index lies outside the matrix")
        else:
            count = min(shape) if layout == "diagonal matrix" else math.prod(shape)
            values = self._numbers(count * parts, kind if whole else float)
        values = values.astype(np.float32) if single else values
        if kind == "complex":
            values = values.view(np.complex64 if single else complex)
        elif kind == "bool":
            values = values != 0
        if not sparse and layout != "diagonal matrix":
            return values.reshape(shape, order="F" if by_columns else "C")
        dense = np.zeros(shape, values.dtype)
        dense[tuple(at.T.astype(int)) if sparse else np.diag_indices(len(values))] = values
        return dense

    def _range(self) -> Any:
        base, limit, step = self._numbers(3).tolist()
        if step == 0:  # the limit is then the length
            count, limit = int(limit), base
        else:
            count = max(0, math.floor((limit - base) / step * (1 + _RANGE_ROUNDING)) + 1)
            count += math.isclose(base + count * step, limit, rel_tol=_RANGE_ROUNDING)
        self._spend(count)
        return np.clip(base + step * np.arange(count), *sorted([base, limit]))[None]

    def _permutation(self) -> Any:
        size, by_columns = self._size("size"), self._need("orient") == "c"
        self._spend(size**2)
        order = self._numbers(size, int) - 1
        if not np.array_equal(np.sort(order), np.arange(size)):
            raise ValueError("the numbers are no permutation")
        return np.eye(size)[:, order] if by_columns else np.eye(size)[order]

    def _characters(self, length: int) -> str:
        self._spend(length)
        parts, size = [], 0
        while size <= length and self._line:
            parts.append(self._advance())
            size += len(parts[-1])
        text = "".join(parts)
        if len(text) < length or text[length:].strip():
            raise ValueError(
                f"the text is not {length} byte(s) long, as announced. An editor may have "
                "changed its encoding"
            )
        return text[:length]

    def _text(self) -> Any:
        if (count := self._take("elements")) is not None:
            self._spend(int(count) * container.ARRAY_COST)
            rows = [self._characters(self._size("length")) for _ in range(int(count))]
        elif (length := self._take("length")) is not None:
            rows = [self._characters(int(length))]
        else:
            shape = self._shape()
            letters = self._characters(math.prod(shape))
            count_rows = shape[0] if letters else 0
            self._spend(count_rows * container.ARRAY_COST)
            rows = [letters[row::count_rows] for row in range(count_rows)]
        texts = list(map(_decoded, rows))
        return "".join(texts) if len(texts) <= 1 else np.array(texts, dtype=object)[:, None]

    def _cell(self, depth: int) -> Any:
        shape = self._shape()
        self._spend(math.prod(shape) * container.ARRAY_COST)
        cell = np.empty(math.prod(shape) * self._wanted, dtype=object)
        for i in range(math.prod(shape)):
            self._need("name")
            item = self._value(depth + 1)
            if self._wanted:
                cell[i] = item
        return cell.reshape(shape, order="F") if self._wanted else None

    def _struct(self, depth: int, shape: tuple[int, ...] | None, in_cells: bool) -> Any:
        """With ``in_cells``, each field is a cell array that has the shape of the struct array."""
        fields = {}
        for _ in range(self._size("length")):
            name = _decoded(self._need("name"))
            self._spend(container.ARRAY_COST)
            in_cell = in_cells and self._take("type") == "cell"
            if in_cells and not in_cell:
                raise ValueError(f"the field {name} is no cell array")
            fields[name] = self._cell(depth) if in_cell else self._value(depth + 1)
        if not in_cells or not self._wanted:
            return fields
        shape = next((cell.shape for cell in fields.values()), shape or (1, 1))
        if any(cell.shape != shape for cell in fields.values()):
            raise ValueError("the fields differ in size")
        self._spend(math.prod(shape) * container.ARRAY_COST * (not fields))
        items = np.empty(shape, dtype=object)
        for at in np.ndindex(shape) if items.size else ():
            items[at] = {name: cell[at] for name, cell in fields.items()}
        return items.item() if items.size == 1 else items

    def _handle(self, depth: int) -> Any:
        """A function handle is passed over, with the variables that it has captured."""
        for key in ("octaveroot", "path", "subtype"):
            self._take(key)
        list(self._data())
        if (captured := self._take("length")) is not None:
            for _ in range(int(captured)):
                self._need("name")
                self._value(depth + 1)
        elif "rows:" in self._line:  # the functions around a local one
            self._cell(depth)
        return self._stored_object("function_handle", None)


def _float(word: str) -> float:
    try:
        return math.nan if word == "NA" else float(word)
    except ValueError:
        raise ValueError(f"{word[:40]!r} is no number") from None


def _decoded(text: str) -> str:
    """Bytes, held as latin1, as text. Old releases on Windows wrote its code page, not UTF-8."""
    data = text.encode("latin1")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
