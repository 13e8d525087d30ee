"""A plugin file's text without the functions that have no bearing on one of its plugins."""

import ast
import re
from collections.abc import Collection

_DECORATORS = {"strategy", "enhancer", "metric", "Unscorable"}


def without_functions(text: str, names: Collection[str]) -> str:
    """Equal for two texts that differ only in these functions, where nothing else mentions them.

    So blank lines between statements, and imports of the decorators, are left out too.
    """
    tree, lines = ast.parse(text), re.split(r"\r\n|\r|\n", text)
    mentioned = {each.id for each in ast.walk(tree) if isinstance(each, ast.Name)}
    mentioned |= {str(each.value) for each in ast.walk(tree) if isinstance(each, ast.Constant)}
    kept = {number: line for number, line in enumerate(lines, 1) if line.strip()}
    needed: dict[int, str] = {}
    for node in tree.body:
        first = min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
        span = range(first, (node.end_lineno or first) + 1)
        imported = (
            node.names if isinstance(node, ast.ImportFrom) and node.module == "asn_sim" else []
        )
        unused = isinstance(node, ast.FunctionDef) and node.name in set(names) - mentioned
        if imported or unused:
            kept = {number: line for number, line in kept.items() if number not in span}
        else:
            needed |= {number: lines[number - 1] for number in span}
        if others := set(map(ast.unparse, imported)) - _DECORATORS:
            kept[first] = " ".join(sorted(others))
    return "\n".join(line for _, line in sorted((kept | needed).items()))
