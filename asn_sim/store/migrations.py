"""Brings what earlier releases stored up to date as it is read. No stored file is changed."""

from typing import Any

from asn_sim.trial.rows import Row

_ROLES_BY_NAME = {"exhaustive": "optimum", "random": "chance"}


def upgraded_study(study: dict[str, Any], planned: list[Row]) -> dict[str, Any]:
    """The first line of a plan. Release 0.1 knew the yardsticks of regret by their names."""
    yardsticks = (row for row in planned if row["use"] in _ROLES_BY_NAME)
    return {"roles": {row["strategy"]: _ROLES_BY_NAME[row["use"]] for row in yardsticks}} | study
