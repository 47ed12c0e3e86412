"""Every spec, command and snippet in the manual runs, page by page and in order."""

import ast
import re
import runpy
import shlex
import tomllib
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

import nrf
from nrf.spec.parse import parse
from tests.helpers import ROOT, cli

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
MARKS = dict.fromkeys(
    (
        "material",
        "magnet",
        "superconductor",
        "own-code",
        "chains",
        "antiferromagnet",
        "spin-current",
    ),
    pytest.mark.slow,
)
MARKS |= dict.fromkeys(
    (
        "molecule",
        "molecules",
        "nonlinear-hall",
        "dirty-superconductor",
        "leggett",
        "pulses",
        "tutorial",
        "classical",
    ),
    pytest.mark.medium,
)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=MARKS.get(page.stem, ())) for page in PAGES],
    ids=lambda page: page.stem,
)
def test_its_examples_run(page):
    Path("configs").symlink_to(ROOT / "configs")
    names = {}
    for number, (language, text) in enumerate(BLOCK.findall(page.read_text(encoding="utf-8"))):
        assert language in ("python", "toml", "sh"), "indent what is not meant to be run"
        if language == "python":
            exec(text, names)
        elif language == "toml" and (page.parent.name == "examples" or page.stem == "tutorial"):
            (written,) = Path().glob("*.toml")  # by the command above it
            assert tomllib.loads(text) == tomllib.loads(written.read_text(encoding="utf-8"))
        elif language == "toml" and "\nfile = " in text:  # the reader's own file
            assert parse(tomllib.loads(text)).model.file
        elif language == "toml":
            Path(f"block{number}.toml").write_text(text, encoding="utf-8")
            finish = partial(nrf.spectra, format=None) if "three-pulse" in text else nrf.assemble
            assert not finish(nrf.run(f"block{number}.toml", workers=1)).warnings
        for line in text.splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            if program == "python":
                runpy.run_path(*words, run_name="__main__")
                continue
            done = cli(*words)
            assert (program, done.code) == ("nrf", "# fails" in line), (line, done.err)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_its_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        other = page.parent / target if target else page
        assert other.exists(), target
        assert not anchor or anchor in anchors(other), (target, anchor)


def test_the_list_of_keys_is_that_of_the_classes():
    tool = runpy.run_path(str(ROOT / "docs/tools/keys.py"))
    assert tool["PAGE"].read_text(encoding="utf-8") == tool["text"](), "run `make docs`"


def test_the_api_page_has_every_public_name():
    listed = re.findall(r"(?m)^::: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    modules = nrf, nrf.models, nrf.solvers, nrf.protocols
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert set(listed) == public - {"nrf.__version__", *(module.__name__ for module in modules)}


SCRIPTS = sorted([*ROOT.glob("configs/figures/*.py"), *ROOT.glob("tests/benchmarks/*.py")])


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_what_the_figures_and_benchmarks_import_is_still_there(script):
    for node in ast.walk(ast.parse(script.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("nrf"):
            module = import_module(node.module)
            for name in (alias.name for alias in node.names):
                assert hasattr(module, name) or find_spec(f"{node.module}.{name}"), name
