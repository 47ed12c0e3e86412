"""`init`: the example specs that come with the package."""

from os import PathLike
from pathlib import Path

from nrf.core.messages import nearest
from nrf.core.values import plain_name
from nrf.errors import SpecError


def _texts() -> dict[str, str]:
    paths = sorted(Path(__file__).parent.with_name("examples").glob("*.toml"))
    return {path.stem: path.read_text(encoding="utf-8") for path in paths}


def summaries() -> dict[str, str]:
    """Return each example's first line."""
    return {name: text.splitlines()[0].removeprefix("# ") for name, text in _texts().items()}


def init(example: str, file: str | PathLike[str] | None = None) -> Path:
    """Write the commented spec `example` to `file`, by default `<example>.toml`.

    >>> nrf.init("rice-mele", "chain.toml").name
    'chain.toml'
    """
    texts, name = _texts(), plain_name(example).removesuffix(".toml")
    if name not in texts:
        raise SpecError(f'there is no example "{example}". {nearest(name, texts)}')
    path = Path(file or ".")
    path = path / f"{name}.toml" if path.is_dir() else path
    try:
        with path.open("x", encoding="utf-8") as target:
            target.write(texts[name])
    except FileExistsError:
        raise SpecError(
            f"{path} already exists, and is left as it is. Name another file."
        ) from None
    except OSError as error:
        raise SpecError(f"cannot write {path}: {error.strerror}. Name another file.") from None
    return path
