"""Two CPU processes under DDP. Starting them is slow, so one launch serves many cases."""

import json
from contextlib import chdir

import pytest

from experiments.systems import LORENZ
from tests.records import HENON, terms
from tests.training import plain_ranks, ranks
from tests.training.support import CUBIC, output, python

pytestmark = pytest.mark.slow
LAUNCHES = {
    "ddp": ["flow", "module", "beta", "horizon", "uneven", "unlike", "unlike-module"],
    "ddp_spawn": ["flow", "module"],
}
TRUTHS = {"flow": LORENZ.equations, "module": CUBIC, "unlike-module": CUBIC}


@pytest.fixture(scope="module", params=LAUNCHES)
def launch(request, tmp_path_factory):
    """For each case, what the caller got back, and what each rank ended with."""
    strategy, folder = request.param, tmp_path_factory.mktemp("ranks")
    with chdir(folder):
        output(python(ranks.__file__, strategy, *LAUNCHES[strategy]))
    returned = json.loads((folder / "returned-0.json").read_text())
    return {
        case: (found, *(json.loads((folder / f"{case}-{r}.json").read_text()) for r in (0, 1)))
        for case, found in returned.items()
    }


def test_ranks_end_with_identical_weights_which_the_caller_gets(launch):
    for case, (returned, first, second) in launch.items():
        assert first["weights"] == second["weights"], case
        assert returned == first["coefficients"], case


def test_two_processes_find_the_terms_that_one_does(launch):
    for case, (returned, *_) in launch.items():
        truth = ranks.run(case).coefficients() if case == "beta" else TRUTHS.get(case, HENON)
        assert terms(returned) == terms(truth), case
    alone = ranks.run("flow").coefficients()
    for name, equation in launch["flow"][0].items():
        assert equation == pytest.approx(alone[name], rel=1e-3)


def test_each_rank_trains_on_its_own_share(launch):
    first, second = (rank["segments"] for rank in launch["flow"][1:])
    assert min(len(first), len(second)) > 1
    assert sorted(first + second) == list(range(len(first) + len(second)))


def test_plain_loop_under_ddp_finds_the_same_weights_in_both_processes(tmp_path):
    processes = [python(plain_ranks.__file__, str(rank), tmp_path / "store") for rank in (0, 1)]
    first, second = (json.loads(output(process)) for process in processes)
    assert first == second
    for found in first.values():
        assert terms(found["coefficients"]) == terms(CUBIC)
