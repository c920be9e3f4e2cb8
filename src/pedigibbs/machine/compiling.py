"""Ahead-of-time compilation, shared between all arguments of the same shapes."""

import functools
import gc
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from pedigibbs.machine.cache import cached
from pedigibbs.machine.memory import share_of_mappings
from pedigibbs.machine.stopwatch import timed
from pedigibbs.messages import log

_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": 4,
}
"""Chains already occupy every core, so splitting an operation between threads only adds waiting.
XLA would also drop the barriers of `stored` before it fuses, which doubles a Gibbs round's time."""
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""They compile a loop sooner, and it runs about a tenth more slowly. Later JAX has no choice."""
_BRIEF_OPTIONS = _CPU_OPTIONS | _OLDER_EMITTERS | {"xla_backend_optimization_level": 1}
_THREADED_OPTIONS: dict[str, Any] = _CPU_OPTIONS | {
    "xla_disable_hlo_passes": "cse_barrier_expander"
}
_MOST_KEPT = 48
_MOST_SHARE_OF_MAPPINGS = 2 / 3
"""A compiled model maps thousands of regions of memory, and past Linux's limit XLA crashes."""
_cache: dict[Hashable, Future[Any]] = {}
_being_traced: set[threading.Event] = set()
_lock = threading.Lock()


def cores() -> int:
    """The number of cores that this process may use. PEDIGIBBS_CORES overrides it."""
    for name in ("PEDIGIBBS_CORES", "SLURM_CPUS_PER_TASK"):
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_device() -> Any:
    """The CPU, where JAX has it. Work beside the chains runs there, in float64 on any machine."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def on_device(tree: Any, device: Any = None) -> Any:
    """Copy arrays to a device, or to `host_device`. They keep their precision in any mode."""
    with jax.enable_x64(True):
        return jax.device_put(tree, device or host_device())


def shared_with_cpu(tree: Any) -> Any:
    """Read-only copies of arrays, aligned so that `on_device` need not copy them for a CPU."""
    return jax.device_get(on_device(tree))


def compile_soon(
    function: Callable[..., Any],
    *arguments: Any,
    options: tuple[Hashable, ...] = (),
    brief: bool = False,
    threaded: bool = False,
    many_loops: bool = False,
) -> Future[Any]:
    """Start compiling `function(*options, *arguments)` in a thread, unless that has been done.

    That may have been in another process, if PEDIGIBBS_CACHE names a folder. The result takes the
    arguments alone. It runs on their device, or on `host_device` if they have none, and works in 64
    bits if any of them does.

    Args:
        brief: Whether to compile quickly, because optimising would take longer than it saves.
        threaded: Whether it has the CPU to itself, and so should split its work between the cores.
        many_loops: Whether it has hundreds of short loops, for which the older emitters pay.
    """
    leaves, structure = jax.tree.flatten(arguments)
    in_64_bits = any(leaf.dtype == "float64" for leaf in leaves)
    shapes = tuple(
        (leaf.shape, str(leaf.dtype), getattr(leaf, "weak_type", False)) for leaf in leaves
    )
    shardings = tuple(getattr(leaf, "sharding", None) for leaf in leaves)
    placed = next(filter(None, shardings), None)
    device = next(iter(placed.device_set)) if placed else host_device()
    key = function, options, structure, shapes, shardings
    traced = threading.Event()

    def compile() -> jax.stages.Compiled:
        lowered = jax.jit(function, static_argnums=range(len(options))).lower(*options, *arguments)
        traced.set()
        return compile_for(device, lowered, brief, threaded, many_loops)

    def build() -> Callable[..., Any]:
        with timed("compiling"), jax.enable_x64(in_64_bits), jax.default_device(device):
            program = function, options, structure, shapes, brief, threaded, many_loops
            compiled = cached(compile, program, device)

        def call(*arguments: Any) -> Any:
            with timed("running"), jax.enable_x64(in_64_bits):
                return jax.block_until_ready(compiled(*arguments))

        return call

    if key not in _cache and share_of_mappings() > _MOST_SHARE_OF_MAPPINGS:
        _forget_programs()
    with _lock:
        if key not in _cache:
            if len(_cache) >= _MOST_KEPT:
                del _cache[next(iter(_cache))]
            pool = ThreadPoolExecutor(1)
            _cache[key] = pool.submit(build)
            _cache[key].add_done_callback(lambda _: traced.set())
            _being_traced.add(traced)
            pool.shutdown(wait=False)
        return _cache[key]


def compile_for(
    device: Any,
    lowered: jax.stages.Lowered,
    brief: bool = False,
    threaded: bool = False,
    many_loops: bool = False,
) -> jax.stages.Compiled:
    """Compile with the options that suit a device. `compile_soon` explains the choices."""
    if device.platform != "cpu":
        return lowered.compile()
    if threaded:
        return _compile(lowered, _THREADED_OPTIONS)
    if brief:
        return _compile(lowered, _BRIEF_OPTIONS)
    return _compile(lowered, _CPU_OPTIONS | _OLDER_EMITTERS if many_loops else _CPU_OPTIONS)


def wait_for_tracing() -> None:
    """Wait until only XLA has work left to compile. Other Python code would hold up the tracing."""
    with _lock:
        started = list(_being_traced)
        _being_traced.clear()
    for traced in started:
        traced.wait()


def _forget_programs() -> None:
    """Free every compiled program that is not in use. JAX keeps them too, and can only drop all."""
    wait_for_tracing()
    with _lock:
        for key in [key for key, future in _cache.items() if future.done()]:
            del _cache[key]
    jax.clear_caches()
    gc.collect()


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with as many of the options as this version of XLA takes."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        accepted = {name: value for name, value in options.items() if _xla_accepts(name, value)}
        if accepted != options:
            return _compile(lowered, accepted)
        compiled = lowered.compile()
        log.warning(
            "XLA compiled a function only without our options, so it may run more slowly. "
            "It said: %s",
            error,
        )
        return compiled


@functools.cache
def _xla_accepts(name: str, value: Hashable) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        log.debug("This version of XLA rejects the option %s. The others are kept.", name)
        return False
    return True


@contextmanager
def single_threaded_lapack() -> Iterator[None]:
    """Every core already runs chains, so threads inside LAPACK would only compete with them."""
    with _thread_pools().limit(limits=1):
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Finding them searches every loaded library, which a sweep would repeat for each replicate."""
    import scipy.linalg  # noqa: F401  (JAX calls SciPy's LAPACK, which must be loaded first)

    return ThreadpoolController()
