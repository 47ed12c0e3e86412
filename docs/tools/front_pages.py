"""A hook of MkDocs, which makes pages of the site out of the files at the top of the project."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]


def on_files(files, config):
    for source in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md"):
        page = source.replace("README", "index")
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    return files
