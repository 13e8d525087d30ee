"""Brings what earlier releases stored up to date as it is read. No stored file is changed."""

from typing import Any

from asn_sim.trial.rows import Row

_ROLES_BY_NAME = {"exhaustive": "optimum", "random": "chance"}
_BUILT_IN_0_1 = {
    *("all", "earliest", "envelope_variance", "exhaustive", "greedy", "group_sparsity"),
    *("loudest", "nearest", "random", "shortlist"),
}


def upgraded_study(study: dict[str, Any], planned: list[Row]) -> dict[str, Any]:
    """The first line of a plan. Release 0.1 knew strategies by their names."""
    uses = {row["strategy"]: row["use"] for row in planned}
    roles = {label: _ROLES_BY_NAME[use] for label, use in uses.items() if use in _ROLES_BY_NAME}
    return {"roles": roles, "plugins": sorted(set(uses.values()) - _BUILT_IN_0_1)} | study


def upgraded_labels(labels: Row) -> Row:
    """A further line of a plan. Release 0.1 did not keep which files a scene plays."""
    if not labels or "speech_files" in labels:
        return labels
    first = {key: labels[key] for key in ("trial", "scene", "source", "repeat")}
    return first | {"speech_files": None} | labels


def upgraded_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1 kept the versions of its latest run only, and its rows name none."""
    earlier = {"earlier": manifest["packages"]} if "packages" in manifest else {}
    return {"environments": earlier} | manifest
