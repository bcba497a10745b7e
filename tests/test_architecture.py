import ast
import re
import subprocess
import sys
from dataclasses import FrozenInstanceError
from pathlib import Path

import pytest

import torchisindy as ti
from torchisindy.assessment.wording import SENTENCES
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search

PACKAGE = Path(ti.__file__).parent
TOP_DOWN = """
    __main__ cli sklearn __init__ fields api training discovery assessment objectives lags problem
    field_problem pde model results search progress evidence budget losses data dynamics nn
    language processes tensors threads findings errors
""".split()  # noqa: SIM905
SOURCES = sorted(PACKAGE.rglob("*.py"))


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_part_has_its_place_in_the_order():
    assert {part_of(path) for path in SOURCES} == set(TOP_DOWN)


@pytest.mark.slow
@pytest.mark.parametrize("part", TOP_DOWN)
def test_imports_point_down(part):
    for path in (path for path in SOURCES if part_of(path) == part):
        for name in imports_of(path):
            package, imported, *_ = [*name.split("."), "__init__"]
            if package == "torchisindy":
                imported = imported if imported in TOP_DOWN else "__init__"
                assert TOP_DOWN.index(imported) >= TOP_DOWN.index(part), f"{path} imports {name}"


def calls_in(path):
    nodes = ast.walk(ast.parse(path.read_text()))
    return [node for node in nodes if isinstance(node, ast.Call)]


@pytest.mark.slow
def test_only_one_file_writes_reports():
    def writes(path):
        fills = (c for c in calls_in(path) if ast.unparse(c.func) == "Report" and c.keywords)
        return any(fills) or re.search(r"report\.\w+(\.append| [+|]?=) ", path.read_text())

    assert [path.relative_to(PACKAGE).as_posix() for path in SOURCES if writes(path)] == [
        "assessment/report.py"
    ]


def test_a_search_cannot_be_written_to():
    search = Search.start(Rules(Vocabulary(["x"]), 1))
    with pytest.raises(FrozenInstanceError):
        search.equations = []


@pytest.mark.slow
def test_the_table_words_every_finding_and_nothing_else():
    texts = {path: path.read_text() for path in SOURCES if path.name != "wording.py"}
    findings = (c for path in texts for c in calls_in(path) if ast.unparse(c.func) == "finding")
    kinds = {call.args[0].value for call in findings if isinstance(call.args[0], ast.Constant)}
    assert kinds <= SENTENCES.keys()
    assert [kind for kind in SENTENCES if f'"{kind}"' not in "".join(texts.values())] == []


@pytest.mark.slow
def test_only_training_imports_lightning():
    users = {part_of(p) for p in SOURCES for name in imports_of(p) if "lightning" in name}
    assert users == {"training"}


@pytest.mark.slow
def test_fitting_loads_no_slow_import():
    program = (
        "import sys, numpy, torchisindy as ti;"
        "ti.fit(numpy.exp(-0.01 * numpy.arange(300)), 0.1);"
        "print(*sorted({'torch', 'pytorch_lightning', 'matplotlib', 'pandas'} & set(sys.modules)))"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stdout.split() == ["torch"], result.stderr


def test_every_public_name_exists_and_is_in_the_reference():
    reference = (PACKAGE.parent / "docs" / "api.md").read_text()
    for name in ti.__all__:
        assert getattr(ti, name).__name__ == name
        assert f"`{name}" in reference


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["--help", "--version", "fit --help", "fit --no-such-flag"])
def test_the_command_line_answers_questions_without_slow_imports(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "torchisindy", *arguments.split()]
    lines = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert "typer" in imported
    assert not imported & {"torch", "pandas", "scipy"}
