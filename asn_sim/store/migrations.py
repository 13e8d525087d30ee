"""Brings what earlier releases stored up to date as it is read. No stored file is changed."""

from typing import Any

from asn_sim.methods.metrics.scores import gain
from asn_sim.plugins.catalogue import BUILT_IN_0_1
from asn_sim.trial.rows import Row

_ROLES_BY_NAME = {"exhaustive": "optimum", "random": "chance"}


def upgraded_study(study: dict[str, Any], planned: list[Row]) -> dict[str, Any]:
    """The first line of a plan. Release 0.1 knew strategies by their names."""
    uses = {row["strategy"]: row["use"] for row in planned}
    roles = {label: _ROLES_BY_NAME[use] for label, use in uses.items() if use in _ROLES_BY_NAME}
    return {"roles": roles, "plugins": sorted(set(uses.values()) - BUILT_IN_0_1)} | study


def upgraded_labels(labels: Row) -> Row:
    """A further line of a plan. Release 0.1 drew no flaws or rooms, and did not list its speech."""
    if not labels or "flawed" in labels:
        return labels
    scene = {key: labels[key] for key in ("trial", "scene", "source", "repeat")}
    scene |= {"speech_files": None, "flawed": {}, "room_size": None}
    upgraded = scene | labels
    later = list(upgraded)[list(upgraded).index("options") + 1 :]
    return (
        {key: upgraded[key] for key in upgraded if key not in later}
        | {"reference_rule": None}
        | upgraded
    )


def upgraded_row(row: Row, metrics: list[str]) -> Row:
    """Release 0.1 kept the first microphone's score only as a gain, and not if it was lost."""
    if "flawed" in row or any("is the new reference" in each for each in row.get("warnings") or ()):
        return row
    known = (name for name in metrics if row.get(f"{name}_gain") is not None)
    return row | {f"{m}_unprocessed": row[m] - gain(m, row[f"{m}_gain"], 0) for m in known}


def upgraded_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1 kept the versions of its latest run only, and its rows name none."""
    earlier = {"earlier": manifest["packages"]} if "packages" in manifest else {}
    return {"environments": earlier} | manifest
