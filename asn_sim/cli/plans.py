"""What `asn-sim check` says of a plan."""

import os
from collections.abc import Iterator
from pathlib import Path

from asn_sim.planning.estimates import scene_bytes, scene_seconds
from asn_sim.planning.inputs import ResponseFile
from asn_sim.planning.plan import Plan
from asn_sim.resources import available_cores
from asn_sim.words import counted, duration

START_SECONDS = 15  # for Ray, imports and the report
SAMPLED_SCENES = 200
MOST_FILES = 100


def describe_plan(plan: Plan) -> Iterator[str]:
    files = plan.inputs.response_files
    yield from map(_describe_file, files[:MOST_FILES])
    if len(files) > MOST_FILES:
        yield f"and {counted(len(files) - MOST_FILES, 'more file')}"
    yield from (f"Note: {note}" for note in plan.notes)
    scenes, cores = list(plan.scenes.values()), available_cores()
    sample = [
        (s.settings, [*s.trials.values()]) for s in scenes[:: len(scenes) // SAMPLED_SCENES + 1]
    ]
    seconds = sum(scene_seconds(*each) for each in sample) * len(scenes) / len(sample)
    memory = max(scene_bytes(*each) for each in sample)
    seconds = START_SECONDS + seconds / cores
    size = f"{counted(len(scenes), 'scene')}, {counted(len(plan.headings), 'trial')}"
    yield f"{Path(plan.source.origin.name).name} is valid: {size}."
    yield (
        f"It takes roughly {duration(seconds)} on {counted(cores, 'core')}, "
        f"and {memory / 1e9:.1f} GB for a scene."
    )


def _describe_file(file: ResponseFile) -> str:
    t60 = "unknown" if file.t60 is None else f"{file.t60:.2f} s"
    arrivals = ", ".join(
        "silent" if each is None else f"{1000 * each:.1f}" for each in file.arrivals
    )
    return (
        f"{os.path.relpath(file.file.path)}: {counted(len(file.arrivals), 'channel')}, "
        f"{file.sample_rate} Hz, {file.seconds:.2f} s long, T60 {t60}, "
        f"first arrival at {arrivals} ms"
    )
