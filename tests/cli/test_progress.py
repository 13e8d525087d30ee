from asn_sim.cli import progress
from tests import tiny


def test_the_time_left_is_told_once_a_scenes_worth_of_trials_is_done(tmp_path, capsys, monkeypatch):
    plan = tiny.plan(tiny.write(tmp_path, k=[2, 3, 4], repeats=4))
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    display = progress.ProgressDisplay()
    display.begin(plan, 0, "local")
    for _ in range(12):
        display.advance(1, failed=False)
    lines = capsys.readouterr().err.splitlines()[1:]
    assert ["left" in line for line in lines] == [False] * 3 + [True] * 9 + [False]
