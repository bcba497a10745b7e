"""`torchisindy fit`, `refit` and `train`."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import torchisindy as ti
from torchisindy.cli.console import remark
from torchisindy.cli.modelling import Hold, Modelling, Subjects, describe, hidden_states
from torchisindy.cli.output import Output, Save
from torchisindy.cli.reading import Reading
from torchisindy.cli.runs import Roles, read_runs
from torchisindy.cli.show import ModelFile
from torchisindy.cli.testing import Testing

# As set by Lightning, torchrun, Slurm and Open MPI. All are absent or 0 on global rank 0 alone.
RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID", "OMPI_COMM_WORLD_RANK")

Files = Annotated[list[Path], Argument(metavar="FILE", help="Tables, or folders of them.")]
Device = Annotated[str, Option(metavar="NAME", help="Where the heavy products run.")]
Hidden = Annotated[list[str] | None, Option(metavar="N|NAMES", help="States that nobody measured.")]
RootDir = Annotated[
    Path, Option(metavar="FOLDER", help="Where lightning_logs, with the checkpoints, goes.")
]


@dataclass
class Training:
    horizon: Annotated[int | None, Option(metavar="N", help="Fit rollouts of this many steps.")] = (
        None
    )
    resume: Annotated[bool, Option("--resume", help="Go on from the newest checkpoint.")] = False
    resume_from: Annotated[
        Path | None, Option(metavar="CHECKPOINT", help="Go on from this checkpoint.")
    ] = None
    accelerator: Annotated[str | None, Option(metavar="NAME", help="cpu, gpu, mps or auto.")] = None
    devices: Annotated[int | None, Option(metavar="N", min=1, help="Devices per machine.")] = None
    strategy: Annotated[str | None, Option(metavar="NAME", help="Such as ddp.")] = None
    num_nodes: Annotated[int | None, Option(metavar="N", min=1, help="How many machines.")] = None
    default_root_dir: RootDir = Path()

    def keywords(self) -> dict[str, Any]:
        """For `ti.train`, whose defaults hold where a flag is not given."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        if checkpoint := given.pop("resume_from", None):
            given["resume"] = str(checkpoint)
        return given


def fit(
    files: Files,
    output: Output,
    roles: Roles,
    modelling: Modelling,
    subjects: Subjects,
    testing: Testing,
    reading: Reading,
    hidden: Hidden = None,
    save: Save = None,
    device: Device = "cpu",
) -> None:
    """Find the equations in files, with the direct solver.

    A time column or --dt means a flow, dx/dt = f(x). Otherwise, and with --discrete or --lags,
    the model is a map, x[k+1] = F(x[k]). Lists are separated by commas, or repeat their flag.
    """
    output.check([*files, *(testing.test or ())], save)
    check_device(device)
    amounts = subjects.amounts(roles)
    runs = read_runs(files, roles, reading, amounts=amounts)
    tests = testing.read(roles, reading, amounts=amounts)
    unmeasured = hidden_states(hidden)
    signature = modelling.signature(runs, unmeasured)
    remark(f"Read {runs.summary}. Fitting {modelling.describe(signature)}.")
    keywords = modelling.keywords(signature) | subjects.keywords(runs, signature.equations)
    model = ti.fit(**runs.data, **keywords, hidden=unmeasured, device=device)
    output.present(model, save, testing.shown(runs, tests))
    testing.judge(model, tests)


def refit(
    file: ModelFile,
    files: Files,
    output: Output,
    roles: Roles,
    subjects: Subjects,
    testing: Testing,
    reading: Reading,
    hold: Hold = None,
    save: Save = None,
) -> None:
    """Fit the coefficients of a saved model to files, and keep its terms.

    Columns are matched to the model's names. Those of its controls and targets need no flag.
    """
    output.check([file, *files, *(testing.test or ())], save)
    known = ti.load(file)
    roles.u = roles.u or list(known.signature.controls)
    roles.y = roles.y or list(known.signature.targets)
    variables = known.signature.measured
    amounts = [*known.signature.impulses, *subjects.amounts(roles)]
    runs = read_runs(files, roles, reading, variables, amounts)
    tests = testing.read(roles, reading, variables, amounts)
    remark(f"Read {runs.summary}. Refitting {describe(known.signature)}.")
    keywords = subjects.keywords(runs, known.signature.equations)
    model = ti.refit(known, **runs.data, hold=hold, **keywords)
    output.present(model, save, testing.shown(runs, tests))
    testing.judge(model, tests)


def train(
    files: Files,
    output: Output,
    roles: Roles,
    modelling: Modelling,
    training: Training,
    testing: Testing,
    reading: Reading,
    save: Save = None,
) -> None:
    """Find the equations in files, by training under Lightning.

    The files and the model are as for fit. Each stage saves a checkpoint for --resume.
    """
    speaks = all(os.environ.get(variable, "0") == "0" for variable in RANK_VARIABLES)
    if speaks:
        output.check([*files, *(testing.test or ()), *filter(None, [training.resume_from])], save)
    else:
        warnings.simplefilter("ignore", ti.FitWarning)
    runs = read_runs(files, roles, reading)
    tests = testing.read(roles, reading)
    if runs.impulses:
        raise ValueError("doses need the likelihood of a filter: use `torchisindy fit`")
    signature = modelling.signature(runs)
    if speaks:
        remark(f"Read {runs.summary}. Training {modelling.describe(signature)}.")
    model = ti.train(**runs.data, **modelling.keywords(signature), **training.keywords())
    if speaks:
        output.present(model, save, testing.shown(runs, tests))
        testing.judge(model, tests)


def check_device(device: str) -> None:
    import torch

    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # It depends on the backend.
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"--device {device} cannot be used: {reason}") from None
