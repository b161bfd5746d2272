"""The verb `example`, which lists the sample decks or copies one into the current folder."""

import difflib
import itertools
import re
import textwrap
from pathlib import Path

import click

import rfbm_hpc
from rfbm_hpc.errors import InputError

# In the repository this is a link to input_decks/, and in a wheel it is a copy.
SAMPLES = Path(rfbm_hpc.__file__).with_name("sample-decks")


@click.command("example")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the sample decks, or copy one and its files into the current folder."""
    decks = sample_decks()
    if name is None:
        width = max(map(len, decks))
        for listed, deck in decks.items():
            click.echo(f"{listed:{width}}  {_summary(deck)}")
        return
    files = _files_to_copy(decks[_full_name(name.removesuffix(".toml"), list(decks))])
    missing = {path: contents for path, contents in files.items() if not path.exists()}
    for path, contents in files.items():
        if path not in missing and not (path.is_file() and path.read_bytes() == contents):
            raise InputError(
                f"{path} exists and differs from the example, so nothing was copied; "
                "move it away, or use another folder"
            )
    for path, contents in missing.items():
        path.parent.mkdir(exist_ok=True)
        with path.open("xb") as file:
            file.write(contents)
    for path in files:
        click.echo(f"wrote {path}" if path in missing else f"{path} is already here", err=True)


def sample_decks() -> dict[str, Path]:
    """Return the sample decks by name, such as "interval" or "paper/disk"."""
    paths = [*sorted(SAMPLES.glob("*.toml")), *sorted(SAMPLES.glob("*/*.toml"))]
    return {str(path.relative_to(SAMPLES).with_suffix("")): path for path in paths}


def _summary(deck: Path) -> str:
    """Return the first sentence of the comment that a deck begins with."""
    lines = deck.read_text(encoding="utf-8").splitlines()
    comment = " ".join(line[2:] for line in itertools.takewhile(lambda x: x[:2] == "# ", lines))
    return textwrap.shorten(re.split(r"(?<=[.?]) ", comment)[0], 100, placeholder=" ...")


def _full_name(name: str, known: list[str]) -> str:
    """Return the name of a deck. Its folder may be left out if no other deck is called so."""
    matches = [name] if name in known else [full for full in known if full.endswith(f"/{name}")]
    if len(matches) == 1:
        return matches[0]
    close = matches or difflib.get_close_matches(name[:100], known)
    advice = f"did you mean {' or '.join(close)}?" if close else "`rfbm-hpc example` lists them"
    raise InputError(f"no example is called {name}; {advice}")


def _files_to_copy(deck: Path) -> dict[Path, bytes]:
    """Return a deck and each sample file that it mentions, by their paths in the current folder."""
    text = deck.read_text(encoding="utf-8").replace('"../', '"')  # the copy is beside its files
    files = {Path(deck.name): text.encode()}
    for source in sorted(SAMPLES.glob("section/*")):
        if str(path := source.relative_to(SAMPLES)) in text:
            files[path] = source.read_bytes()
    return files
