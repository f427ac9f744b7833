"""Brings lists, arrays and the columns of data frames to a few forms that can be sliced without a copy.

No library but NumPy is imported for this. An object can be of another one only if its user has imported it.
"""

import sys
from collections.abc import Iterable, Mapping
from collections.abc import Set as AbstractSet
from typing import Any

import numpy as np

from ._native import Rows


def _is_of(value: object, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in classes))


def is_arrow(column: object) -> bool:
    return _is_of(column, "pyarrow", "Array", "ChunkedArray")


def is_polars(column: object) -> bool:
    return _is_of(column, "polars", "Series")


def is_pandas(column: object) -> bool:
    return _is_of(column, "pandas", "Series", "Index")


def is_frame(value: object) -> bool:
    return (
        _is_of(value, "pandas", "DataFrame")
        or _is_of(value, "polars", "DataFrame")
        or _is_of(value, "pyarrow", "Table", "RecordBatch")
    )


def _is_sparse(value: object) -> bool:
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(value))


def is_one_row(content: Any) -> bool:
    """Whether `content` is that of a single row, and not a column."""
    if isinstance(content, list | tuple):
        return len(content) > 1 and all(isinstance(each, float | int | np.number) for each in content)
    if is_pandas(content) and isinstance(content.dtype, np.dtype):
        content = content.to_numpy()
    if isinstance(content, np.ndarray):
        return content.ndim == 1 and content.size > 0 and content.dtype.kind in "fiu"
    return isinstance(content, str | set | frozenset | dict)


def column_of(name: str, values: Any) -> Any:
    """`values` as a list, a tuple, or an array of NumPy, SciPy, Arrow or Polars. `name` is their keyword."""
    if isinstance(values, list | tuple | range) or is_arrow(values) or is_polars(values):
        return values
    if is_pandas(values):
        if hasattr(values.dtype, "pyarrow_dtype") or getattr(values.dtype, "storage", "") == "pyarrow":
            return sys.modules["pyarrow"].array(values.array)
        is_plain = isinstance(values.dtype, np.dtype) and values.dtype != object
        return values.to_numpy() if is_plain else values.to_numpy(object, na_value=None)
    if _is_sparse(values):
        return (values if values.ndim == 2 else values.reshape(1, -1)).tocsr()
    if is_frame(values):
        vectors = np.asarray(values)
        if name != "content" or vectors.dtype.kind not in "fiu":
            raise TypeError(f"`{name}` must be one column of the table, such as frame['text']")
        return vectors
    if np.ma.isMaskedArray(values):
        return values.tolist()
    if hasattr(values, "__array__") and np.ndim(array := np.asarray(values)) > 0:
        if array.ndim > 1 and array.dtype.kind in "OUST" and array.shape[1] == 1:
            raise TypeError(f"`{name}` must have one dimension, and has the shape {array.shape}")
        return array
    # A set has no order for results to keep to.
    is_unordered = isinstance(values, AbstractSet) and not hasattr(values, "mapping")
    if is_unordered or isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"`{name}` must be a list, an array or a column, not {type(values).__name__}")
    return list(values)


def length(column: Any) -> int:
    return int(column.shape[0]) if hasattr(column, "indptr") else len(column)


def as_list(part: Any) -> list[Any]:
    """The values in a slice of a column, as Python's own objects."""
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(part, method):
            return list(getattr(part, method)())
    return list(part)


def _of_vectors(start: int, vectors: Any) -> Rows:
    # A number that is too large becomes infinite, which refuses its row.
    with np.errstate(over="ignore"):
        return Rows.of_vectors(start, np.require(vectors, np.float32, ["C", "ALIGNED"]))


def _of_arrow(start: int, part: Any, has_sets: bool) -> Rows | None:
    """The rows of texts or vectors without gaps, which are read from Arrow's buffers."""
    arrow = sys.modules["pyarrow"]
    if isinstance(part, arrow.ChunkedArray):
        part = part.chunk(0) if part.num_chunks == 1 else part.combine_chunks()
    if isinstance(part, arrow.ExtensionArray):
        part = part.storage
    if part.null_count:
        return None
    if part.type in (arrow.string(), arrow.large_string()):
        _, offsets, data = part.buffers()
        ends = np.frombuffer(offsets, np.int32 if part.type == arrow.string() else np.int64)
        own_ends = ends[part.offset : part.offset + len(part) + 1].astype(np.int64)
        return Rows.of_texts(start, own_ends, np.frombuffer(data or b"", np.uint8))
    if isinstance(part, arrow.ListArray | arrow.LargeListArray | arrow.FixedSizeListArray):
        member = part.type.value_type
        if arrow.types.is_floating(member) or (arrow.types.is_integer(member) and not has_sets):
            widths = part.value_lengths().to_numpy()
            if widths.min() == widths.max():
                components = part.flatten().to_numpy(zero_copy_only=False)
                return _of_vectors(start, components.reshape(len(part), widths[0]))
    return None


def content_rows(column: Any, start: int, stop: int, has_sets: bool) -> Rows:
    """These rows of a column of content. Lists of integers are sets if the job `has_sets`."""
    if hasattr(column, "indptr"):
        ends = column.indptr[start : stop + 1].astype(np.int64)
        terms, weights = column.indices[ends[0] : ends[-1]], column.data[ends[0] : ends[-1]]
        if weights.dtype.kind not in "fiub":
            raise TypeError(f"the weights of `content` must be real numbers, not {weights.dtype}")
        return Rows.of_sparse(start, ends - ends[0], terms.astype(np.int64), weights.astype(np.float32))
    part = column[start:stop]
    if is_polars(part) and not part.null_count():
        member = getattr(part.dtype, "inner", None)
        if member is not None and member.is_float():
            part = part.to_numpy()
    if is_arrow(part) and (rows := _of_arrow(start, part, has_sets)) is not None:
        return rows
    if isinstance(part, np.ndarray) and part.dtype.kind in "fiubc":
        if part.ndim != 2 or part.dtype.kind == "c":
            # pandas makes a column of nothing but gaps one of floats.
            if part.ndim == 1 and np.isnan(part).all():
                return Rows.of_objects(start, part.tolist(), has_sets)
            shape = f"{part.ndim}-dimensional array of {part.dtype}"
            raise TypeError(f"`content` must have real numbers and a row for each vector, not be a {shape}")
        if not has_sets or part.dtype.kind == "f":
            return _of_vectors(start, part)
        if ((part == 0) | (part == 1)).all():
            part = [set(np.flatnonzero(row).tolist()) for row in part]
    return Rows.of_objects(start, part if type(part) is list else as_list(part), has_sets)
