"""The model file, and the description that travels in a `state_dict`. Both are plain JSON.

A model file is one object with these keys:

- `library` and `format`: "torchisindy" and 3. A newer format is refused.
- `signature`: the fields of `Signature`. Format 2 has no `hidden`, `impulses` or `coordinates`, and
  format 1 no `held` or `u_lags` either.
- `functions`: the factors besides the inputs. A fitted number has its `?`, as in `1/(?0.5+x0)`.
- `constraints`, `fixed`, `include`, `exclude` and `max_degree`: what it was fitted under. Format 2
  has no `fixed`, `include` or `exclude`.
- `report`: the fields of `Report`, of which `verdict`, `rivals`, `uncertainty`, `by_run`, `spread`
  and `notes` came with format 3. Numbers that are not finite are "nan", "inf" and "-inf".
- `dtype`: "float64", "float32", "float16" or "bfloat16".
- `equations`: what `coefficients()` returns.
"""

import json
import math
import os
import uuid
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchisindy.evidence.trajectory.wandering import ORDERS
from torchisindy.language.expressions import excerpt
from torchisindy.language.signature import MAX_DERIVATIVE, MAX_LAGS, MAX_SPACE_AXES, Signature
from torchisindy.language.system import System
from torchisindy.language.terms import Equation
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.results.report import Report, Uncertainty
from torchisindy.results.schema import decode, encode

# Format 2 added `constraints`, and `held`, `u_lags`, `space` and `max_derivative` in the signature.
# Format 3 added `fixed`, `include` and `exclude`, the signature's `hidden`, `impulses` and
# `coordinates`, "measured" ends, and the report's `verdict`, `rivals`, `uncertainty`, `by_run`,
# `spread` and `notes`. All have defaults, so every format is read alike.
FORMAT = 3

# All are far above real use: 4,000 equations of 4 terms take 0.4 MB, and 32 million table entries.
MAX_BYTES = 64 * 2**20
MAX_FACTORS = 100_000
MAX_FUNCTION_CHARACTERS = 1_000_000
MAX_TABLE_ENTRIES = 500_000_000
MAX_SLOTS = 20_000_000

DTYPES = {name: getattr(torch, name) for name in ("float64", "float32", "float16", "bfloat16")}

FilePath = str | os.PathLike[str]


@dataclass
class Description:
    """What a model knows besides its terms and coefficients."""

    signature: Signature
    functions: tuple[str, ...]
    max_degree: int
    report: Report
    constraints: tuple[str, ...] = field(default=(), kw_only=True)
    fixed: dict[str, dict[str, float]] = field(default_factory=dict, kw_only=True)
    include: dict[str, list[str]] = field(default_factory=dict, kw_only=True)
    exclude: dict[str, list[str]] = field(default_factory=dict, kw_only=True)

    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.signature.inputs, self.functions)


@dataclass
class _ModelFile(Description):
    dtype: str
    equations: dict[str, dict[str, float]]


_Document = TypeVar("_Document", bound=Description)


def pack(description: Description) -> Tensor:
    """The description as bytes in a tensor, which every checkpoint loader accepts."""
    return torch.frombuffer(bytearray(_dump(description)), dtype=torch.uint8).clone()


def unpack(packed: Tensor) -> Description:
    try:
        return _parse(packed.to("cpu", torch.uint8).numpy().tobytes(), Description)
    except ValueError as error:
        raise ValueError(f"cannot load this state_dict: {error}") from None


def save(path: FilePath, system: System, description: Description, dtype: torch.dtype) -> None:
    """Write the whole file or none of it: a failure leaves an earlier file as it was."""
    equations = system.coefficients()
    _check_finite(equations)
    name = str(dtype).removeprefix("torch.")
    content = _dump(_ModelFile(**vars(description), dtype=name, equations=equations), indent=1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"a model file may have {MAX_BYTES >> 20} MB: save the state_dict instead")
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot save to {path}: it exists, and is not a regular file")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content + b"\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: FilePath) -> tuple[System, Description, torch.dtype]:
    with Path(path).open("rb") as file:
        content = file.read(MAX_BYTES + 2)
    try:
        if len(content) > MAX_BYTES + 1:
            raise ValueError(f"it is larger than the {MAX_BYTES >> 20} MB a model file may have")
        document = _parse(content, _ModelFile)
        if document.dtype not in DTYPES:
            raise ValueError(f"`dtype` must be one of {', '.join(DTYPES)}")
        return _read_system(document), document, DTYPES[document.dtype]
    except ValueError as error:
        raise ValueError(f"cannot load the model file {path}: {error}") from None


def _dump(document: Description, indent: int | None = None) -> bytes:
    fields = {"library": "torchisindy", "format": FORMAT, **encode(document)}
    return json.dumps(fields, indent=indent, allow_nan=False).encode()


def _parse(content: bytes, cls: type[_Document]) -> _Document:
    try:
        fields: Any = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is damaged, or is not JSON ({error})") from None
    if not isinstance(fields, dict) or fields.get("library") != "torchisindy":
        raise ValueError("it is not a torchisindy model")
    version = fields.get("format")
    if type(version) is int and version > FORMAT:
        raise ValueError(
            f"it has format {version}, which is newer than the format {FORMAT} that this version "
            "of torchisindy reads: upgrade torchisindy"
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"`format` is {version!r:.40}")
        document = decode(fields, cls, "")
        _check_description(document)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"it is damaged: {error}") from None
    return document


def _check_description(description: Description) -> None:
    signature, functions = description.signature, description.functions
    kind, order, lags = signature.kind, signature.order, signature.lags
    if order not in ((1, 2) if kind == "flow" else (1,)):
        raise ValueError(f"a {kind} cannot have order {order}")
    if not 1 <= lags <= (MAX_LAGS if kind == "map" else 1):
        raise ValueError(f"a {kind} cannot have {lags} lags")
    if signature.u_lags and (kind != "map" or len(signature.u_lags) != len(signature.controls)):
        raise ValueError("`u_lags` must have an entry for each control of a map")
    for each in signature.u_lags:
        if not each or list(each) != sorted(set(each)) or each[0] < -1 or each[-1] >= MAX_LAGS:
            raise ValueError(f"`u_lags` must rise from -1 or more to under {MAX_LAGS:,}")
    space, derivatives = signature.space, signature.max_derivative
    if space and not (
        kind == "flow"
        and len(space) <= MAX_SPACE_AXES
        and 0 <= derivatives <= MAX_DERIVATIVE
        and all(axis.is_sound for axis in space)
    ):
        raise ValueError("`space` and `max_derivative` are not those of a PDE")
    if not set(signature.coordinates) <= set(signature.axis_names if space else ()):
        raise ValueError("`coordinates` names something that is no axis of a PDE")
    taps = signature.taps
    n_factors = len(signature.variables) * order * lags + len(taps) + len(functions)
    n_factors *= math.comb(len(space) + derivatives, len(space)) if space else 1
    if n_factors > MAX_FACTORS:
        raise ValueError(f"it has {n_factors:,} factors, and the limit is {MAX_FACTORS:,}")
    lagged = sum(len(signature.controls[control]) for control, _ in taps)
    if sum(map(len, signature.variables)) * lags + lagged > MAX_BYTES:
        raise ValueError("the names of its lagged variables are too long")
    if not signature.variables or not signature.equations:
        raise ValueError("it has no variables or no equations")
    if not set(signature.held) <= set(signature.controls):
        raise ValueError("`held` names something that is no control")
    if not set(signature.impulses) <= set(signature.controls if kind == "flow" else ()):
        raise ValueError("`impulses` names something that is no control of a flow")
    if signature.hidden and not (
        signature.measured
        and signature.measured + signature.hidden == signature.variables == signature.states
    ):
        raise ValueError("`hidden` does not name the last of its states")
    if uncertainty := description.report.uncertainty:
        _check_uncertainty(uncertainty, signature)
    if description.max_degree < 0:
        raise ValueError(f"`max_degree` is {description.max_degree}")
    if sum(map(len, functions)) > MAX_FUNCTION_CHARACTERS:
        raise ValueError(f"`functions` has more than {MAX_FUNCTION_CHARACTERS:,} characters")
    if any(map(str.isidentifier, functions)):
        raise ValueError("`functions` must hold whole expressions, such as 'sin(x0)'")


def _check_uncertainty(uncertainty: Uncertainty, signature: Signature) -> None:
    disturbances = uncertainty.disturbances
    are_known = all(d.order in ORDERS and d.on_velocity < signature.order for d in disturbances)
    if len(disturbances) != len(signature.variables) or not are_known:
        raise ValueError("`report.uncertainty` does not describe its variables")
    if {len(uncertainty.sizes), len(uncertainty.starts)} not in ({0}, {len(signature.states)}):
        raise ValueError("`report.uncertainty` does not describe its states")
    for varying in uncertainty.varying:
        if varying.equation not in signature.equations or not 0 < varying.spread < math.inf:
            raise ValueError("`report.uncertainty` has a spread that fits no coefficient")
    for each in uncertainty.covariances:
        if {len(each.equations), *map(len, each.root)} != {len(each.terms)}:
            raise ValueError("`report.uncertainty` has a covariance of the wrong shape")


def _check_finite(equations: dict[str, dict[str, float]]) -> None:
    for name, terms in equations.items():
        for term, value in terms.items():
            if not math.isfinite(value):
                raise ValueError(
                    f"coefficients must be finite, but that of {excerpt(term)} in the equation "
                    f"for {excerpt(name)} is {value}"
                )


def _read_system(document: _ModelFile) -> System:
    written, names = document.equations, document.signature.equations
    if sorted(written) != sorted(names):
        raise ValueError("it is damaged: `equations` does not match the names in `signature`")
    _check_finite(written)
    vocabulary = document.vocabulary()
    n_terms = len(set().union(*written.values()))
    n_slots = len(names) * max(map(len, written.values()))
    if n_terms * max(len(vocabulary), len(names)) > MAX_TABLE_ENTRIES or n_slots > MAX_SLOTS:
        raise ValueError(f"{len(names):,} equations in {n_terms:,} terms are too large to load")
    parse = cache(vocabulary.parse)
    equations: list[Equation] = []
    for name in names:
        equations.append({parse(term): value for term, value in written[name].items()})
        if len(equations[-1]) < len(written[name]):
            raise ValueError(f"it is damaged: the equation for {excerpt(name)} repeats a term")
    return System(document.signature, vocabulary, equations)
