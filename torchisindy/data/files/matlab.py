"""MATLAB files as arrays, with structs as dicts and cells as lists."""

import struct
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from math import prod
from pathlib import Path
from string import digits
from typing import IO, Any

import numpy as np

from torchisindy.data.files.limits import MAX_BYTES, MAX_VALUES, check_limit
from torchisindy.data.files.names import names_a_value
from torchisindy.data.files.sheet import listed, parsing, quoted
from torchisindy.errors import require

# The first releases that wrote the format of version 7.3 called it 7.0.
HDF5_BASED = b"MATLAB 7."

_NUMBERS = ("double", "single", "logical", "int", "uint")
# The bytes in which MATLAB keeps the contents of its objects and function handles.
_WORKSPACE = ("", "__function_workspace__")
_FORM, _HEADER, _COMPRESSED, _DEEPEST = "a .mat file", 128, 15, 8


def variables(path: Path) -> dict[str, Any]:
    """Whatever is neither numbers, a struct nor a cell is None."""
    with path.open("rb") as stream:
        is_hdf5 = stream.read(len(HDF5_BASED)) == HDF5_BASED
        found, kinds = _from_hdf5(path) if is_hdf5 else _from_stream(stream)
    if found and not any(runs_in(each) for each in found.values()):
        held = ", ".join(f"{quoted(name)} ({kind})" for name, kind in list(kinds.items())[:12])
        raise ValueError(
            f"it holds no array of numbers, but only {held}; in MATLAB, save a table with "
            "writetable, or its values with table2array"
        )
    return found


def _from_stream(stream: IO[bytes]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the variables of a file before version 7.3, and the class of each."""
    from scipy.io import loadmat  # slow to import, and seldom needed

    with parsing(_FORM):
        contents = [each for each in _contents(stream) if each[0] not in _WORKSPACE]
    sizes = {n: prod(shape) for n, shape, kind in contents if kind.startswith(_NUMBERS)}
    check_limit(sum(sizes.values()), MAX_VALUES, "values")
    nested = [name for name, _, kind in contents if kind in ("struct", "cell")]
    if nested:
        with parsing(_FORM):
            size = sum(_unpacked_sizes(stream))
        check_limit(size, MAX_BYTES, "bytes unpacked")
    with parsing(_FORM):
        loaded = loadmat(stream, variable_names=[*sizes, *nested])
        found = {name: _plain(loaded.get(name)) for name, *_ in contents}
    return found, {name: kind for name, _, kind in contents}


def _contents(stream: IO[bytes]) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """Yield each variable's name, shape and class. An object has no shape, on which SciPy fails."""
    from scipy.io.matlab import loadmat, varmats_from_mat, whosmat

    with suppress(TypeError):
        yield from whosmat(stream)
        return
    for _, part in varmats_from_mat(stream):
        try:
            yield from whosmat(part)
        except TypeError:
            [(name, opaque)] = (each for each in loadmat(part).items() if each[0][:2] != "__")
            words = [each.decode() if isinstance(each, bytes) else each for each in opaque[0]]
            *names, _, kind = (each for each in words if isinstance(each, str))
            yield names[0] if names else name, (), kind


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
    if type(value) is not np.ndarray:  # Objects and function handles are subclasses.
        return None
    if value.dtype.names:
        structs = [{name: _plain(each[name]) for name in value.dtype.names} for each in value.flat]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        return [_plain(each) for each in value.flat]
    return np.asarray(value) if value.dtype.kind in "biufc" else None


def _from_hdf5(path: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the variables of a file of version 7.3, and the class of each."""
    h5py = require("h5py", "files")
    values = 0

    def kind_of(node: Any) -> str:
        return np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()

    def children(group: Any) -> dict[str, Any]:
        """A link may lead to another file, and is not followed."""
        own = (n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink))
        return {name: group[name] for name in own if not name.startswith("#")}

    def plain(node: Any, depth: int) -> Any:
        nonlocal values
        kind = kind_of(node)
        if depth > _DEEPEST or "MATLAB_empty" in node.attrs or "MATLAB_sparse" in node.attrs:
            return None
        if isinstance(node, h5py.Group):
            if kind not in ("", "struct"):
                return None
            return {name: plain(child, depth + 1) for name, child in children(node).items()}
        if (values := values + node.size) > MAX_VALUES or node.external or node.is_virtual:
            return None
        if h5py.check_ref_dtype(node.dtype):
            return [plain(node.file[each], depth + 1) for each in node[()].T.flat]
        if kind and not kind.startswith(_NUMBERS):
            return None
        array = np.transpose(node[()])  # MATLAB stores columns first.
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with parsing(_FORM):
        file = h5py.File(path)
    with file:
        declared: list[tuple[int, int]] = []

        def declare(_: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset):
                declared.append((prod(node.shape or ()), node.dtype.itemsize))

        with parsing(_FORM):
            file.visititems(declare)
        check_limit(sum(count for count, _ in declared), MAX_VALUES, "values")
        check_limit(sum(count * size for count, size in declared), MAX_BYTES, "bytes unpacked")
        with parsing(_FORM):
            found = plain(file["/"], 0)
            kinds = {name: kind_of(node) for name, node in children(file).items()}
    check_limit(values, MAX_VALUES, "values or more")  # Cells may refer to one array many times.
    return found, kinds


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
