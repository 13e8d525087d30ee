"""What `asn-sim dereverb` ends with."""

import sys

from asn_sim.recordings.files import Written
from asn_sim.report.wording import number, title


def show_written(written: Written) -> None:
    for warning in written.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    done = written.processed
    reference, names = done.selected[0], ", ".join(each.name for each in done.selected)
    print(f"Selected {len(done.selected)} of {len(written.microphones)} microphones: {names}")
    share = done.bytes / done.bytes_all
    print(f"Traffic: {done.bytes:,} bytes, {share:.0%} of streaming everything")
    part = done.scored_seconds < reference.seconds - 0.01
    for score in written.metrics:
        before, after = (number(score, done.scores[key]) for key in (f"{score}_unprocessed", score))
        scope = f", on excerpts of {done.scored_seconds:.0f} s in all" * part
        print(f"{title(score)}: {before} before, {after} after{scope}")
    print(
        f"Wrote {written.out} ({reference.seconds:.1f} s at {reference.recording.sample_rate} Hz)"
    )
