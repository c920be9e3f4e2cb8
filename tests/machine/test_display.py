"""Signs of life from long work."""

import logging
import threading

import pytest

from pedigibbs.machine import display


@pytest.fixture
def heard(monkeypatch, notes):
    """An event that is set when a line is logged. Signs of life come at once."""
    monkeypatch.setattr(display, "_FIRST_SIGN_OF_LIFE", 0.001)
    event, handler = threading.Event(), logging.Handler()
    handler.emit = lambda record: event.set()
    monkeypatch.setattr(display.log, "handlers", [notes.handler, handler])
    return event


def test_long_work_says_what_it_is_doing(heard, notes):
    with display.doing("compiling"):
        assert heard.wait(60)
    assert notes.messages[0].startswith("compiling: ") and notes.messages[0].endswith("s so far")


def test_it_is_silent_where_no_progress_is_wanted(heard):
    with display.showing_progress(False), display.doing("compiling"):
        assert not heard.wait(0.2)
