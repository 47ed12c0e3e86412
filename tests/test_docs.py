"""Every spec, command and snippet in the manual runs, page by page and in order."""

import ast
import re
import runpy
import shlex
import tomllib
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

import nrf
from nrf.models.base import MODELS
from nrf.protocols import Pump
from nrf.protocols.settings import Pulse, Response, Time, Window
from nrf.solvers.base import SOLVERS
from nrf.spec.parse import parse
from tests.helpers import ROOT, cli, own_kinds

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem == "crystal")) for page in PAGES],
    ids=lambda page: page.stem,
)
def test_its_examples_run(page):
    Path("configs").symlink_to(ROOT / "configs")
    names = {}
    for number, (language, text) in enumerate(BLOCK.findall(page.read_text(encoding="utf-8"))):
        assert language in ("python", "toml", "sh"), "indent what is not meant to be run"
        if language == "python":
            exec(text, names)
        elif language == "toml" and "\nfile = " in text:  # the reader's own file
            assert parse(tomllib.loads(text)).model.file
        elif language == "toml":
            Path(f"block{number}.toml").write_text(text, encoding="utf-8")
            assert not nrf.assemble(nrf.run(f"block{number}.toml", workers=1)).warnings
        for line in text.splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            if program == "python":
                runpy.run_path(*words, run_name="__main__")
                continue
            done = cli(*words)
            assert (program, done.code) == ("nrf", "# fails" in line), (line, done.err)


@every_page
def test_its_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            text = (page.parent / target).read_text(encoding="utf-8").lower().replace("`", "")
            assert f"# {anchor.replace('-', ' ')}\n" in text, anchor


def test_every_key_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    sections = [*own_kinds(MODELS), *own_kinds(SOLVERS), Response, Pulse, Time, Window, Pump]
    keys = {key for section in sections for key in section.key_names()}
    assert [key for key in keys if not re.search(rf"[`.]{key}[`\] ]", manual)] == []


SCRIPTS = sorted([*ROOT.glob("configs/figures/*.py"), *ROOT.glob("tests/benchmarks/*.py")])


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_what_the_figures_and_benchmarks_import_is_still_there(script):
    for node in ast.walk(ast.parse(script.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("nrf"):
            module = import_module(node.module)
            for name in (alias.name for alias in node.names):
                assert hasattr(module, name) or find_spec(f"{node.module}.{name}"), name
