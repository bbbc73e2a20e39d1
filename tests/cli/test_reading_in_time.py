"""The time limit ends reading and the polynomial form, and leaves no reader running."""

import threading

import pytest

from polyrelax.cli import main
from polyrelax.model.algebraic import form
from polyrelax.parse.builder import ProblemBuilder


@pytest.mark.parametrize(("owner", "step"), [(ProblemBuilder, "run"), (form, "polynomial_form")])
def test_a_reader_that_overruns_is_stopped(owner, step, tmp_path, monkeypatch, capsys):
    readers, released = [], threading.Event()

    def endless(*_, **__):
        readers.append(threading.current_thread())
        while not released.is_set():
            pass

    (model := tmp_path / "quotient.poly").write_text("var x in [1, 2]\nminimize 1/x")
    assert main(["convert", str(model), "--to", "poly"]) == 0
    monkeypatch.setattr(owner, step, endless)
    try:
        assert main(["solve", str(model), "--time-limit", "0.3"]) == 1
        readers[0].join(20)
        assert not readers[0].is_alive()
    finally:
        released.set()
    assert "The model had not been read yet." in capsys.readouterr().out
