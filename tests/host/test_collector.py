import gc
import os

import pytest

import polyrelax
from polyrelax.host.collector import cycles_left_alone


def test_overlapping_pauses_end_with_the_last():
    first, second = cycles_left_alone(), cycles_left_alone()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert not gc.isenabled()
    second.__exit__(None, None, None)
    assert gc.isenabled()


def test_a_collector_that_was_off_stays_off():
    gc.disable()
    try:
        polyrelax.loads("var x; minimize x^2")
        assert not gc.isenabled()
    finally:
        gc.enable()


def test_an_error_ends_the_pause():
    with pytest.raises(polyrelax.ModelError):
        polyrelax.loads("var x; minimize y")
    assert gc.isenabled()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_a_pause_collects():
    with cycles_left_alone():
        if not (child := os.fork()):
            os._exit(0 if gc.isenabled() else 1)
    assert os.waitpid(child, 0)[1] == 0
