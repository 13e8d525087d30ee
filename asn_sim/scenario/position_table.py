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
COMMENT = re.compile(r"^(#|%|//)+\s*")
HASHED_NAME = re.compile(r"#([0-9]+[a-z]?|N/A|[A-Z/0]+[!?])")  # or a spreadsheet's error

Rows = list[tuple[int, list[str]]]
"""Each row's first line, and its cells."""


def read_positions(file: Path, section: str) -> list[Placed]:
    """The rows for `nodes` or `sources`: all of them, unless a `kind` column parts them."""
    header, every = _table(file)
    rows = _uncommented(file, every)
    header, lines = _with_kind(header, rows), dict(rows)
    dropped = [n for n, cells in every if n not in lines and _count_numbers(cells) >= 3]
    positions: list[Placed] = []
    problems = []
    for line, cells in rows:
        row = {name: cells[header.index(name)] for name in COLUMNS if name in header}
        kind = row.get("kind", KINDS[section][0]).lower()
        if not any(kind in words for words in KINDS.values()):
            problems.append(f"{file}:{line}: kind is '{kind}', not microphone or source")
        elif any(cells[len(header) :]):
            problems.append(f"{file}:{line}: more cells than columns; is a decimal comma unquoted?")
        elif kind in KINDS[section]:
            x, y, z = (_number(row[axis]) for axis in "xyz")
            if math.isfinite(x + y + z) and row.get("name") != "":
                name = row.get("name", f"{section.removesuffix('s')}{len(positions) + 1}")
                key, late = (section, "csv"), bool(dropped) and dropped[0] < line
                positions.append(Placed(name, (x, y, z), key, f"{file}:{line}", after_comment=late))
            else:
                problems.append(f"{file}:{line}: a row needs a name, and numbers for x, y and z")
    if problems or not positions:
        raise InputError(*problems or [f"{file}: it has no rows for {section}"])
    return positions


def _table(file: Path) -> tuple[list[str], Rows]:
    """The header is the first row in which some delimiter shows x, y and z."""
    text = read_text(file)
    for delimiter in ",;\t|":
        rows = _split(file, text, delimiter)
        headers = [(index, [*map(_column, cells)]) for index, (_, cells) in enumerate(rows)]
        headers = [(index, names) for index, names in headers if {"x", "y", "z"} <= set(names)]
        if not headers:
            continue
        # One that is commented out serves only if there is no other, as NumPy writes it.
        index, header = min(headers, key=lambda found: bool(COMMENT.match(rows[found[0]][1][0])))
        if twice := [name for name in COLUMNS if header.count(name) > 1]:
            raise InputError(f"{file}:{rows[index][0]}: the column {twice[0]} is there twice")
        for line, cells in rows[:index]:
            spot = [cells[header.index(axis)] for axis in "xyz" if len(cells) >= len(header)]
            if _count_numbers(spot) == 3 and not COMMENT.match(cells[0]):
                advice = "move it below, or start it with # if it is no position"
                raise InputError(f"{file}:{line}: this row stands above the header; {advice}")
        _check_quotes(file, rows, text, delimiter)
        padding = [""] * len(header)
        body = [(line, cells + padding) for line, cells in rows[index + 1 :] if any(cells)]
        # The header may come again, as in files that were joined.
        body = [row for row in body if [*map(_column, row[1][: len(header)])] != header]
        return header, body
    _check_quotes(file, _split(file, text, ","), text, ",")
    raise InputError(f"{file}: no row names the columns name, x, y and z (in metres)")


def _split(file: Path, text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{file}:{line}: {error}; is a quote left open?") from None
    return rows


def _check_quotes(file: Path, rows: Rows, text: str, delimiter: str) -> None:
    """A cell may hold line breaks, but no further rows, and not the end of the file."""
    unclosed = _split(file, text + "\nend", delimiter)[-1][1] != ["end"]
    for line, cells in rows:
        inner = [part for cell in cells for part in cell.split("\n")[1:]]
        swallows = any(_count_numbers(part.split(delimiter)) >= 3 for part in inner)
        if swallows or (unclosed and line == rows[-1][0]):
            raise InputError(
                f"{file}:{line}: a quote opens here and swallows what follows; close it"
            )


def _uncommented(file: Path, rows: Rows) -> Rows:
    """Where all rows start as `#1` does, those are names. Where only some do, nobody can tell."""
    numbered = [line for line, cells in rows if HASHED_NAME.fullmatch(cells[0])]
    kept = [(line, cells) for line, cells in rows if not COMMENT.match(cells[0])]
    if numbered and kept:
        raise InputError(
            f"{file}:{numbered[0]}: is this a name, or a row that is commented out? "
            "Put a space after the # to comment it out, or choose another name"
        )
    return kept or [(line, cells) for line, cells in rows if line in numbered]


def _with_kind(header: list[str], rows: Rows) -> list[str]:
    """Without a `kind`, the first other column that names both microphones and sources is that."""
    for index, name in enumerate(header if "kind" not in header else []):
        values = [cells[index].lower() for _, cells in rows]
        counts = [sum(map(words.__contains__, values)) for words in KINDS.values()]
        if name not in COLUMNS and min(counts) > 0 and 2 * sum(counts) > len(values):
            return [*header[:index], "kind", *header[index + 1 :]]
    return header


def _column(cell: str) -> str:
    return re.sub(r"\s*[(\[]m[)\]]$", "", COMMENT.sub("", cell).lower())


def _count_numbers(cells: list[str]) -> int:
    return sum(math.isfinite(_number(cell.strip(' "'))) for cell in cells)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan
