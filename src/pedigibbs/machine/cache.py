"""Compiled programs, kept on disk from one process to the next.

JAX's own cache is keyed by the lowered program, so a hit still pays for tracing and lowering, which
take as long as compiling. This one is keyed by what decides that program: the package's source, the
function, its static arguments and its shapes. Whatever goes wrong with the folder or a file, the
function is compiled as if there were no cache.
"""

import functools
import hashlib
import io
import os
import pickle
import platform
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

MOST_BYTES = 500_000_000
_SUFFIX = ".pedigibbs-program"
_SEAL_BYTES = 32
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
_VARIABLE_PREFIXES = ("JAX_", "XLA_", "LIBTPU_")
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "optax")
_SETTINGS = ("jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable")
_PROCESSOR_FIELDS = (
    "vendor_id",
    "cpu family",
    "model",
    "flags",
    "Features",
    "CPU implementer",
    "CPU part",
)


def cached(
    compile: Callable[[], jax.stages.Compiled], description: Any, device: Any
) -> jax.stages.Compiled:
    """The stored program that fits a description and a device, or else a new one, which is stored.

    The description names functions and classes without their code, so those must be the package's
    own.
    """
    folder = os.environ.get("PEDIGIBBS_CACHE", "")
    if folder in ("", "off") or jax.process_count() > 1:
        return compile()
    key = _key(description, device)
    if key is None:
        return compile()
    path = Path(folder) / f"{key}{_SUFFIX}"
    with suppress(Exception):
        return _load(path, device)
    compiled = compile()
    with suppress(Exception):
        _store(path, compiled)
        _evict(path.parent)
    return compiled


def _key(description: Any, device: Any) -> str | None:
    """The hash of all that decides a program. None if a part has no name, as a lambda has not."""
    hardware = device.platform, device.id, device.device_kind
    runs_on = *hardware, device.client.platform_version, _processor()
    names = sorted(name for name in os.environ if name.startswith(_VARIABLE_PREFIXES))
    variables = [(name, os.environ[name]) for name in names]
    settings = [str(getattr(jax.config, name, None)) for name in _SETTINGS]
    text = io.BytesIO()
    pickler = pickle.Pickler(text)
    pickler.fast = True  # Equal values then give equal bytes, whether or not they are one object.
    try:
        pickler.dump((description, runs_on, variables, settings, _software()))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return hashlib.sha256(text.getvalue()).hexdigest()


@functools.cache
def _software() -> list[str]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return [source.hexdigest(), sys.version, *map(version, _LIBRARIES)]


@functools.cache
def _processor() -> list[str]:
    """The processor's model and instructions, or the machine's name where those cannot be read."""
    lines: list[str] = []
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as file:
        lines = [line for line in takewhile(str.strip, file) if line.startswith(_PROCESSOR_FIELDS)]
    return [platform.system(), platform.machine(), *(lines or [platform.node()])]


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path, device: Any) -> jax.stages.Compiled:
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        seal = file.read(_SEAL_BYTES)
        content = file.read()
    # A program is machine code, so it is only taken from a file that nobody else could write.
    has_owners = hasattr(os, "getuid")
    if has_owners and (status.st_uid != os.getuid() or status.st_mode & _WRITABLE_BY_OTHERS):
        raise PermissionError(path)
    if seal != _seal(path, content):
        raise ValueError(f"{path} is damaged")
    if device.platform == "cpu":
        _bind_lapack()
    payload, arguments, results = pickle.loads(content)
    compiled = deserialize_and_load(payload, arguments, results, device.client, [device])
    with suppress(OSError):
        os.utime(path)
    return compiled


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one. A stored program calls them sooner."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype="float32"))
    traced.lower(lowering_platforms=("cpu",))


def _store(path: Path, compiled: jax.stages.Compiled) -> None:
    """Each writer has a file of its own, which takes its name only when it is whole."""
    content = pickle.dumps(serialize(compiled))
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    descriptor, scratch = tempfile.mkstemp(f".partial{_SUFFIX}", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(_seal(path, content) + content)
        Path(scratch).replace(path)
    finally:
        Path(scratch).unlink(missing_ok=True)


def _evict(folder: Path) -> None:
    """Remove the least recently used programs until the others fit. No other file is touched."""
    found = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):
            status = path.stat()
            found.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
