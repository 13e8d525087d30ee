"""Positions from a CSV file, as spreadsheets save them."""

import csv
import io
import math
import re
from pathlib import Path

from asn_sim.errors import InputError
from asn_sim.scenario.placed import Placed
from asn_sim.scenario.text import read_text

KINDS = {
    "nodes": ("microphone", "microphones", "mic", "node", "nodes", "receiver"),
    "sources": ("source", "sources", "talker", "speaker", "loudspeaker"),
}
COLUMNS = ("name", "x", "y", "z", "kind")


def read_positions(file: Path, section: str) -> list[Placed]:
    """The rows for `nodes` or `sources`: all of them, unless a `kind` column parts them."""
    header, rows = _table(file)
    positions: list[Placed] = []
    problems = []
    for line, cells in rows:
        row = {name: cells[header.index(name)] for name in COLUMNS if name in header}
        if [_column(cell) for cell in cells[: len(header)]] == header:
            continue  # the header again, as in files that were joined
        kind = row.get("kind", KINDS[section][0]).lower()
        if not any(kind in words for words in KINDS.values()):
            problems.append(f"{file}:{line}: kind is '{kind}', not microphone or source")
        elif any(cells[len(header) :]):
            problems.append(f"{file}:{line}: more cells than columns; is a decimal comma unquoted?")
        elif kind in KINDS[section]:
            x, y, z = (_number(row[axis]) for axis in "xyz")
            if math.isfinite(x + y + z) and row.get("name") != "":
                name = row.get("name", f"{section.removesuffix('s')}{len(positions) + 1}")
                positions.append(Placed(name, (x, y, z), (section, "csv"), f"{file}:{line}"))
            else:
                problems.append(f"{file}:{line}: a row needs a name, and numbers for x, y and z")
    if problems or not positions:
        raise InputError(*problems or [f"{file}: it has no rows for {section}"])
    return positions


def _table(file: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header is the first row in which some delimiter shows x, y and z."""
    text = read_text(file)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise InputError(f"{file}:{reader.line_num}: {error}") from None
        for index, (line, cells) in enumerate(rows):
            header = [_column(cell) for cell in cells]
            if {"x", "y", "z"} <= set(header):
                if twice := [name for name in COLUMNS if header.count(name) > 1]:
                    raise InputError(f"{file}:{line}: the column {twice[0]} is there twice")
                padding = [""] * len(header)
                body = [(number, row + padding) for number, row in rows[index + 1 :] if any(row)]
                return header, [(n, row) for n, row in body if not _is_comment(row)]
    raise InputError(f"{file}: no row names the columns name, x, y and z (in metres)")


def _column(cell: str) -> str:
    return re.sub(r"\s*[(\[]m[)\]]$", "", cell.lower())


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(math.isfinite(_number(cell)) for cell in cells)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan
