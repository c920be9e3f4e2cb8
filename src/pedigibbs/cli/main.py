"""The entry point: exit statuses, and errors without tracebacks."""

import gc
import io
import logging
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from cyclopts import CycloptsError
from platformdirs import user_cache_dir

from pedigibbs.cli.commands import app
from pedigibbs.cli.printing import Messages, plain
from pedigibbs.errors import InputError, RunError


def run(arguments: Sequence[str]) -> int:
    """Run a command, and give its exit status: 0 if done, 2 for bad input, 1 for anything else."""
    log, handler = logging.getLogger("pedigibbs"), logging.StreamHandler()
    handler.setFormatter(Messages())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        app(list(arguments), exit_on_error=False, result_action="return_value")
    except CycloptsError:
        return 2
    except (InputError, RunError, OSError, MemoryError, KeyboardInterrupt) as error:
        unsaid = "out of memory." if isinstance(error, MemoryError) else "interrupted."
        print(f"error: {plain(str(error) or unsaid)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    finally:
        log.removeHandler(handler)
    return 0


def main() -> NoReturn:
    """The `pedigibbs` command."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # In the environment, the cache also reaches a sweep's workers and Slurm's jobs.
    os.environ.setdefault("PEDIGIBBS_CACHE", user_cache_dir("pedigibbs", appauthor=False))
    # Importing and tracing make millions of objects that are never garbage. Searching them for
    # cycles at the usual rate, and once more at exit, takes over a second.
    gc.set_threshold(200_000)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
