"""Cholesky factors of a batch of small matrices, and the triangular systems that they give.

LAPACK takes one matrix at a time, and spends more on each call than on a small one's arithmetic.
Where there are very many, they are *interleaved* instead: the batch is the innermost axis in
memory, so a compiled loop takes each step for all matrices at once. That is many times as quick,
which repays the compiling only on a long record.
"""

import numpy as np
import torch
from torch import Tensor

from torchisindy.dynamics.compiling import inlined_kernel, kernel


def cholesky(matrices: Tensor, are_many: bool) -> tuple[Tensor, Tensor]:
    """Return the lower factors (batch, n, n), and which failed. It may overwrite the `matrices`."""
    if are_many and matrices.is_cpu:
        interleaved = matrices.permute(1, 2, 0).contiguous()
        _factorise(interleaved.numpy())
        roots = interleaved.permute(2, 0, 1)
        return roots, ~(roots[:, -1, -1] > 0) | roots[:, -1, -1].isinf()
    roots, failed = torch.linalg.cholesky_ex(matrices.mT)
    return roots, (failed > 0) | ~roots[:, -1, -1].isfinite()


def solve(roots: Tensor, columns: Tensor, transposed: bool = False) -> Tensor:
    """Return the inverse of each root, or of its transpose, times its `columns` (batch, n, k)."""
    roots = roots.to(columns)
    is_interleaved = len(roots) > 1 and roots.permute(1, 2, 0).is_contiguous()
    if is_interleaved and roots.is_cpu and not columns.requires_grad:
        solution = columns.permute(2, 1, 0).clone(memory_format=torch.contiguous_format)
        _substitute(roots.permute(1, 2, 0).numpy(), solution.numpy(), transposed)
        return solution.permute(2, 1, 0)
    return torch.linalg.solve_triangular(
        roots.mT if transposed else roots, columns, upper=transposed
    )


@kernel
def _factorise(a: np.ndarray) -> None:
    """Overwrite `a` (n, n, batch) with its factors. A failure leaves NaN in the last corner."""
    for j in range(len(a)):
        for i in range(j, len(a)):
            entry = a[i, j]
            for k in range(j):
                _subtract(entry, a[i, k], a[j, k])
            pivot = a[j, j]
            if i == j:
                for s in range(len(entry)):
                    entry[s] = np.sqrt(entry[s])
            else:
                mirrored = a[j, i]
                for s in range(len(entry)):
                    entry[s] /= pivot[s]
                    mirrored[s] = 0


@kernel
def _substitute(roots: np.ndarray, columns: np.ndarray, transposed: bool) -> None:
    """Overwrite `columns` (k, n, batch) by forward substitution, or else by backward."""
    n = len(roots)
    for k in range(len(columns)):
        column = columns[k]
        for step in range(n):
            j = n - 1 - step if transposed else step
            entry, pivot = column[j], roots[j, j]
            is_zero = True
            for s in range(len(entry)):
                entry[s] /= pivot[s]
                is_zero &= entry[s] == 0
            if is_zero:  # As a column is, above the rows of its own equation.
                continue
            for i in range(j) if transposed else range(j + 1, n):
                _subtract(column[i], roots[j, i] if transposed else roots[i, j], entry)


@inlined_kernel
def _subtract(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    for s in range(len(total)):
        total[s] -= a[s] * b[s]
