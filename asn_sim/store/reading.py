"""Reads a result folder. It needs none of the scenario's files, and computes no hash anew."""

import sys
from collections.abc import Iterator
from dataclasses import fields
from functools import lru_cache
from typing import Any

from asn_sim.errors import InputError
from asn_sim.statistics.record import Record
from asn_sim.store import journal
from asn_sim.store.folder import Folder
from asn_sim.store.migrations import upgraded_study
from asn_sim.trial.rows import Row, SceneDetails, Traffic, TrialDetails, joined_row

_NEEDED = ("trial", "t60_measured", "k", "status", "wpe_seconds")


def stored_rows(folder: Folder, notes: list[str]) -> Iterator[Row]:
    """The history, oldest first. A damaged line is passed over with a note."""
    for number, row in journal.read(folder.trials):
        if row is not None and all(key in row for key in _NEEDED):
            yield row
        else:
            notes.append(f"{folder.trials}:{number}: this line is damaged, and is passed over")


def finished_trials(folder: Folder) -> set[str]:
    """The hashes of the trials whose latest row is ok."""
    done: set[str] = set()
    for row in stored_rows(folder, []):
        (done.add if row["status"] == "ok" else done.discard)(row["trial"])
    return done


def read_record(folder: Folder) -> Record:
    """The latest row of each trial that the stored plan holds, under the plan's labels."""
    lines = (record for _, record in journal.read(folder.plan))
    study, planned = next(lines, None), [_compact(each or {}) for each in lines]
    if study is None or not all(planned):
        raise InputError(
            f"{folder.plan}: it is missing or damaged; run the scenario again to mend it"
        )
    study = upgraded_study(study, planned)
    places: dict[str, list[int]] = {}
    for index, labels in enumerate(planned):
        places.setdefault(labels["trial"], []).append(index)
    notes, metrics = list(study["notes"]), study["metrics"]
    # A row replaces its labels, so that a large study is not held twice.
    for row in stored_rows(folder, notes):
        for index in places.get(row["trial"], ()):
            planned[index] = _compact(joined_row(_labels(planned[index]), row, metrics))

    @lru_cache(maxsize=4)
    def details(scene: str) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {}
        for _, record in journal.read(folder.details(scene)):
            if record is not None:
                # A later run that keeps no audio does not hide the earlier one's.
                given = {key: value for key, value in record.items() if value is not None}
                found.setdefault(record.get("trial", scene), {}).update(given)
        return found

    def scene_details(row: Row) -> SceneDetails | None:
        found = details(row["scene"]).get(row["scene"])
        return None if found is None else _built(SceneDetails, found)

    def trial_details(row: Row) -> TrialDetails | None:
        found = details(row["scene"]).get(row["trial"]) if row["status"] == "ok" else None
        if found is None:
            return None
        return _built(
            TrialDetails, found | {"traffic": [Traffic(**each) for each in found["traffic"]]}
        )

    return Record(
        folder=folder.path,
        name=study["name"],
        trials=[row for row in planned if "status" in row],
        planned=len(planned),
        swept=study["swept"],
        metrics=metrics,
        baseline=study["baseline"],
        random_layout=study["random_layout"],
        notes=notes,
        settings=folder.scenario.read_text("utf-8", "replace") if folder.scenario.exists() else "",
        scene_details=scene_details,
        trial_details=trial_details,
        twins=study["twins"],
        roles=study["roles"],
    )


def _labels(row: Row) -> Row:
    names = list(row)
    return {name: row[name] for name in names[: names.index("k") + 1] if name != "t60_measured"}


def _compact(row: Row) -> Row:
    """Rows share their keys and short texts, which would else be most of their memory."""
    return {sys.intern(k): sys.intern(v) if isinstance(v, str) else v for k, v in row.items()}


def _built(kind: Any, values: dict[str, Any]) -> Any:
    return kind(**{field.name: values.get(field.name) for field in fields(kind)})
