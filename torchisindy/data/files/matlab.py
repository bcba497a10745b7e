"""MATLAB files as arrays, with structs as dicts and cells as lists."""

import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from math import prod
from pathlib import Path
from string import digits
from typing import IO, Any

import numpy as np

from torchisindy.data.files.limits import MAX_BYTES, MAX_VALUES, check_limit
from torchisindy.data.files.names import names_a_value
from torchisindy.data.files.sheet import listed, parsing
from torchisindy.errors import require

HDF5_BASED = b"MATLAB 7.3"

_NUMBERS = ("double", "single", "logical", "int", "uint")
_FORM, _HEADER, _COMPRESSED, _DEEPEST = "a .mat file", 128, 15, 8


def variables(path: Path) -> dict[str, Any]:
    """Whatever is neither numbers, a struct nor a cell is None."""
    from scipy.io import loadmat, whosmat  # slow to import, and seldom needed

    with path.open("rb") as stream:
        if stream.read(len(HDF5_BASED)) == HDF5_BASED:
            return _from_hdf5(path)
        with parsing(_FORM):
            contents = whosmat(stream)
        sizes = {n: prod(shape) for n, shape, kind in contents if kind.startswith(_NUMBERS)}
        check_limit(sum(sizes.values()), MAX_VALUES, "values")
        nested = [name for name, _, kind in contents if kind in ("struct", "cell")]
        if nested:
            with parsing(_FORM):
                size = sum(_unpacked_sizes(stream))
            check_limit(size, MAX_BYTES, "bytes unpacked")
        with parsing(_FORM):
            loaded = loadmat(stream, variable_names=[*sizes, *nested])
            return {name: _plain(loaded.get(name)) for name, *_ in contents}


def _unpacked_sizes(stream: IO[bytes]) -> Iterator[int]:
    """Each variable's tag declares its bytes. A struct's shape does not tell them."""
    stream.seek(_HEADER - 2)
    tag = "<II" if stream.read(2) == b"IM" else ">II"
    while len(head := stream.read(8)) == 8:
        (kind, size) = struct.unpack(tag, head)
        start = stream.tell()
        packed = kind == _COMPRESSED
        yield (
            struct.unpack(tag, zlib.decompressobj().decompress(stream.read(1024), 8))[1]
            if packed
            else size
        )
        stream.seek(start + size)


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        structs = [{name: _plain(each[name]) for name in value.dtype.names} for each in value.flat]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        return [_plain(each) for each in value.flat]
    return np.asarray(value) if value.dtype.kind in "biufc" else None


def _from_hdf5(path: Path) -> dict[str, Any]:
    h5py = require("h5py", "files")
    values = 0

    def children(group: Any) -> dict[str, Any]:
        """A link may lead to another file, and is not followed."""
        own = (n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink))
        return {name: group[name] for name in own if not name.startswith("#")}

    def plain(node: Any, depth: int) -> Any:
        nonlocal values
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if depth > _DEEPEST or "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
            return None
        if isinstance(node, h5py.Group):
            return {name: plain(child, depth + 1) for name, child in children(node).items()}
        if (values := values + node.size) > MAX_VALUES or node.external or node.is_virtual:
            return None
        if h5py.check_ref_dtype(node.dtype):
            return [plain(node.file[each], depth + 1) for each in node[()].T.flat]
        if kind and not kind.startswith(_NUMBERS):
            return None
        array = np.transpose(node[()])  # MATLAB stores columns first.
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with parsing(_FORM), h5py.File(path) as file:
        found = plain(file["/"], 0)
    check_limit(values, MAX_VALUES, "values or more")
    return found


def runs_in(tree: Any, name: str = "") -> list[dict[str, np.ndarray]]:
    """Each run's arrays, by the names of their fields. What lies outside any cell serves all."""
    if isinstance(tree, np.ndarray):
        return [{name: tree}]
    if isinstance(tree, list):
        return [run for each in tree for run in runs_in(each, name) if run]
    parts = {key: runs for key, each in (tree or {}).items() if (runs := runs_in(each, key))}
    numbered = [key for key in parts if isinstance(tree[key], dict) and key[-1].isdigit()]
    if len({(key.rstrip(digits), *tree[key]) for key in numbered}) == 1:  # As `run1` and `run2`.
        parts[numbered[0]] = [run for key in numbered for run in parts.pop(key)]
    count = max(map(len, parts.values()), default=0)
    parts = {key: runs for key, runs in parts.items() if len(runs) in (1, count)}
    return [
        _joined({key: runs[k % len(runs)] for key, runs in parts.items()}) for k in range(count)
    ]


def _joined(parts: dict[str, dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Where structs each have a field such as `data`, it takes the name of its struct."""
    owners = Counter(name for arrays in parts.values() for name in arrays)
    joined: dict[str, np.ndarray] = {}
    for key, arrays in parts.items():
        for name, array in arrays.items():
            generic = owners[name] > 1 and (name.lower() == "data" or names_a_value(name))
            first = joined.setdefault(key if generic else name, array)
            if array.size > 1 and first is not array and not np.array_equal(first, array):
                rivals = listed([key for key in parts if name in parts[key]])
                raise ValueError(f"each of {rivals} has its own {name!r}; pick one with --key")
    return joined
