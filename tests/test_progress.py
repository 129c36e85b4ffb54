import io
import sys

from jsleep.progress import progress


def test_a_log_gets_whole_lines_and_short_work_gets_none(capsys):
    with progress("Reading") as show:
        show(0.5)
        show(1.0)
    assert capsys.readouterr() == ("", "")
    with progress("Training") as show:
        for done in range(1, 101):
            show(done / 100, f"pass {done}")
    assert capsys.readouterr() == ("", "Training: 1%, pass 1\nTraining: 100%, pass 100\n")


def test_a_terminal_gets_one_bar_that_is_drawn_over(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress("Training") as show:
        show(0.5, "pass 1")
        show(1.0, "pass 2")
    first, *_, last = terminal.getvalue().split("\r")[1:]
    assert "Training:  50%|" in first and "100%|" in last and "pass 2" in last
    assert terminal.getvalue().count("\n") == 1
