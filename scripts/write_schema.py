"""Write the JSON schema that editors use to complete scenarios: `make schema`."""

import ast
import inspect
import json
from itertools import pairwise
from pathlib import Path
from typing import Any

from asn_sim.scenario import schema as settings

FILE = Path(__file__).resolve().parents[1] / "scenarios" / "scenario.schema.json"


def schema() -> dict[str, Any]:
    """Each key's docstring is its description. Pydantic could read those, but at every start."""
    root = settings.Scenario.model_json_schema()
    models = root["$defs"] | {"Scenario": root}
    for model in ast.parse(inspect.getsource(settings)).body:
        if isinstance(model, ast.ClassDef):
            for key, text in pairwise(model.body):
                if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr):
                    for heir in _heirs(model.name, models):
                        described = heir["properties"][ast.unparse(key.target)]
                        described["description"] = ast.literal_eval(text.value)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | root


def _heirs(name: str, models: dict[str, Any]) -> list[Any]:
    """The model and those that inherit its keys."""
    base = getattr(settings, name)
    return [each for own, each in models.items() if issubclass(getattr(settings, own), base)]


if __name__ == "__main__":
    FILE.write_text(json.dumps(schema(), indent=1) + "\n")
