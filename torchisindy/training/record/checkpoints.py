"""Finding a checkpoint of `train`, and making sure that it is of the same problem."""

import warnings
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchisindy.data.record import Record
from torchisindy.errors import FitWarning
from torchisindy.language.numbers import blank
from torchisindy.problem import Problem

# Samples of each run that tell records apart, without reading a long one again.
HASHED_SAMPLES = 4096
# Where Lightning puts checkpoints with a logger, and without.
PLACES = ("lightning_logs/*/checkpoints/*.ckpt", "checkpoints/*.ckpt")


def fingerprint(problem: Problem, horizon: int | None) -> dict[str, Any]:
    """Return what the user gave, in plain values.

    Nothing derived goes in, since releases may differ.
    """
    signature, rules, vocabulary = problem.signature, problem.rules, problem.rules.vocabulary
    return {
        "kind": signature.kind,
        "names": [*signature.variables, *signature.controls, *signature.targets],
        "data": _digest(problem.rows.record),
        "order": int(signature.order),
        "lags": int(signature.lags),
        "u_lags": [list(lags) for lags in signature.u_lags],
        "hold": list(signature.held),
        "functions": [str(blank(f)) for f in vocabulary.templates[len(vocabulary.inputs) :]],
        "max_degree": rules.max_degree,
        "expand": bool(rules.expand),
        "beta": problem.beta,
        "bootstrap": problem.bootstrap and [problem.bootstrap, problem.seed],
        "horizon": horizon and int(horizon),
        "constraints": list(rules.constraints.texts if rules.constraints else ()),
        "include": {e: sorted(terms) for e, terms in rules.include.items() if terms},
        "exclude": {e: sorted(terms) for e, terms in rules.exclude.items() if terms},
        "fixed": {e: dict(equation) for e, equation in rules.fixed.items() if equation},
    }


def find(resume: bool | str | PathLike, root: Path, expected: dict[str, Any]) -> Path | None:
    """Return the checkpoint that `resume` asks for, which must have the `expected` fingerprint."""
    if not isinstance(resume, bool | str | PathLike):
        raise ValueError(f"`resume` must be True, False or a path, not {resume!r}")
    if resume is False:
        return None
    path = _newest(root) if resume is True else Path(resume)
    if path is None:
        message = f"There is no checkpoint under {root} to resume from, so training starts afresh."
        warnings.warn(message, FitWarning, stacklevel=4)
        return None
    # An option that a later release adds is not in an older checkpoint, and so is not compared.
    if changed := [name for name, value in _stored(path).items() if expected.get(name) != value]:
        raise ValueError(
            f"cannot `resume`: {path} is of another problem, which differs in its "
            f"{', '.join(changed)}"
        )
    return path


def _newest(root: Path) -> Path | None:
    found = (path for place in PLACES for path in root.glob(place))
    return max(found, key=lambda path: path.stat().st_mtime, default=None)


def _stored(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"cannot `resume`: there is no checkpoint at {path}")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # The unpickler raises nearly anything on a file that is not its own.
        raise ValueError(f"cannot `resume`: {path} is damaged, or is not a checkpoint") from None
    if not isinstance(checkpoint, dict) or not {"problem", "optimizer_states"} <= checkpoint.keys():
        raise ValueError(f"cannot `resume`: {path} is not a full checkpoint of `train`")
    return checkpoint["problem"]


def _digest(record: Record) -> str:
    digest = sha256()
    for run in record.runs:
        samples = np.arange(0, len(run.x), len(run.x) // HASHED_SAMPLES + 1)
        given = run.x if run.wrapped is None else run.wrapped
        table = np.column_stack(
            [run.times(samples), given[samples], run.u[samples], run.y[samples]]
        )
        # Nine digits, so that the last bits of a parser or of a time step make no difference.
        mantissa, exponent = np.frexp(np.nan_to_num(table.astype(float)))
        rounded = np.ldexp(np.round(mantissa * 2**30), exponent - 30) + 0.0
        digest.update(len(run.x).to_bytes(8, "little") + rounded.astype("<f8").tobytes())
    return digest.hexdigest()
