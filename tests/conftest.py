import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")

# Each test process gets a core of its own, so that XLA's threads do not wait on the other's.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    allowed = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {allowed[int(worker[2:]) % len(allowed)]})
# Two threads and batches of the same size on every machine.
os.environ["PEDIGIBBS_CORES"] = "2"
# No test reads or writes the user's compilation cache.
os.environ["PEDIGIBBS_CACHE"] = "off"


@pytest.fixture(autouse=True)
def compiled_with_our_options(caplog):
    """A kernel that XLA takes only without our options is right but slow, which no test sees."""
    yield
    messages = [
        record.getMessage() for when in ("setup", "call") for record in caplog.get_records(when)
    ]
    assert not [message for message in messages if "Unhandled opcode" in message]


@pytest.fixture
def x64():
    """For tests that call kernels themselves. Implicit rank promotion is an error in them."""
    import jax

    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(params=["numpy", "compiled"])
def either_place(request, monkeypatch):
    """Runs a test twice: with heavy algebra in NumPy, and compiled as a large model's is."""
    seconds = 0 if request.param == "compiled" else float("inf")
    monkeypatch.setattr("pedigibbs.machine.offloading.LEAST_SECONDS", seconds)


@pytest.fixture
def command(capsys):
    """Run the command line in this process, and give its status, output and error output."""
    from pedigibbs.cli.main import run

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def notes(caplog):
    """A `caplog` that also hears routine notes."""
    caplog.set_level("INFO", logger="pedigibbs")
    return caplog


@pytest.fixture
def write(tmp_path):
    def call(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return call
