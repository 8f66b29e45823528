"""Writes a header with one macro for each line of a list of words."""

import sys
from pathlib import Path


def header(words: list[str]) -> str:
    return "".join(f'#define WORD_{number} "{word}"\n' for number, word in enumerate(words))


Path(sys.argv[2]).write_text(header(Path(sys.argv[1]).read_text().split()))
