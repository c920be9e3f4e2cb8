"""One stage of the checks: its deadline, its processes, and the files of its results."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import contextmanager, suppress
from pathlib import Path

from timing import SCRATCH, overrides

_SECONDS_TO_WIND_UP = 10
_FEWEST_SECONDS_FOR_A_PROCESS = 5
_LINES_OF_AN_ERROR = 30
_DESCRIBE = (
    "import jax, platform; print(f'{jax.device_count()} x {jax.devices()[0].device_kind}, "
    "JAX {jax.__version__}, Python {platform.python_version()}|{jax.default_backend()}')"
)


class OutOfTime(Exception):
    """The stage's deadline came before a check could end."""


class Stage:
    """Results go to results.md and results.jsonl, and the causes of failures to errors.txt."""

    def __init__(self, name, arguments):
        self.name = name
        self.small = arguments.small
        self.plan = arguments.plan
        self.failures = 0
        self.cores = len(os.sched_getaffinity(0))
        self._only = arguments.only
        self._out = arguments.out
        self._deadline = time.monotonic() + 60 * arguments.minutes - _SECONDS_TO_WIND_UP
        self._lock = threading.Lock()
        self._out.mkdir(parents=True, exist_ok=True)
        described, self.platform = self.python("-c", _DESCRIBE).strip().split("|")
        size = ", at the size of a rehearsal" if self.small else ""
        self.machine = f"{described}, {self.cores} cores, plan {self.plan}{size}"
        self._append("results.md", f"\n## {name}: {self.machine}\n", show=True)

    def seconds_left(self):
        return self._deadline - time.monotonic()

    def wants(self, name):
        return not self._only or any(word in name for word in self._only)

    def check(self, name, function, *arguments, optional=False):
        """Record the figures that a function gives. It fails by raising, or by `passed` = False.

        An `optional` check for which there is no time is no failure.
        """
        if not self.wants(name):
            return None
        began = time.monotonic()
        try:
            figures = function(*arguments)
            outcome = "ok" if figures.pop("passed", True) else "FAILED"
        except OutOfTime:
            figures, outcome = {}, "no time" if optional else "OUT OF TIME"
        except Exception as error:
            self._append("errors.txt", f"== {name}\n{traceback.format_exc()}")
            figures, outcome = {"error": str(error).strip().rpartition("\n")[2]}, "FAILED"
        row = {"stage": self.name, "check": name, "outcome": outcome, "machine": self.machine}
        cells = ", ".join(f"{key} {_in_words(value)}" for key, value in figures.items())
        with self._lock:
            self.failures += outcome.isupper()
            row |= {"took": time.monotonic() - began} | figures
            self._append("results.jsonl", json.dumps(row, default=float))
            self._append("results.md", f"- **{name}**: {outcome}. {cells}", show=True)
        return figures

    def _append(self, file, line, show=False):
        with (self._out / file).open("a", encoding="utf-8") as opened:
            print(line, file=opened)
        if show:
            print(line, flush=True)

    @contextmanager
    def started(self, *words, env=None):
        """A Python process without a compilation cache. It dies with its children at the end."""
        if self.seconds_left() < _FEWEST_SECONDS_FOR_A_PROCESS:
            raise OutOfTime
        environment = os.environ | {"PEDIGIBBS_CACHE": "off"} | (env or {})
        environment.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        process = subprocess.Popen(
            [sys.executable, *map(str, words)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment,
            start_new_session=True,
        )
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()

    def python(self, *words, env=None):
        """The output of a Python process."""
        with self.started(*words, env=env) as process:
            try:
                output, errors = process.communicate(timeout=self.seconds_left())
            except subprocess.TimeoutExpired:
                raise OutOfTime from None
        if process.returncode:
            raise RuntimeError("\n".join(errors.splitlines()[-_LINES_OF_AN_ERROR:]))
        return output

    def command(self, verb, config, settings, on_cpu=False):
        """The words of a command of pedigibbs, and the new folder to which it will write."""
        folder = Path(tempfile.mkdtemp(dir=SCRATCH))
        if self.plan != "auto" and not on_cpu:
            settings = {f"{'base.' if verb == 'sweep' else ''}sampler.plan": self.plan} | settings
        return ["-m", "pedigibbs", verb, config, "--out", folder, *overrides(settings)], folder

    def run(self, verb, config, settings, on_cpu=False):
        """Run a command. Gives its folder, and its run.json with the `wall` time of the process."""
        words, folder = self.command(verb, config, settings, on_cpu)
        began = time.monotonic()
        self.python(*words, env={"JAX_PLATFORMS": "cpu"} if on_cpu else None)
        wall = time.monotonic() - began
        return folder, json.loads((folder / "run.json").read_text()) | {"wall": wall}


def _in_words(value):
    if isinstance(value, dict):
        return "(" + ", ".join(f"{key} {_in_words(part)}" for key, part in value.items()) + ")"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)
