"""The kernels that a config can name. `auto` reckons their costs in this order."""

from pedigibbs.sampling.collapsed.kernel import Collapsed
from pedigibbs.sampling.gibbs.kernel import Gibbs
from pedigibbs.sampling.kernel import Kernel
from pedigibbs.sampling.rotated.kernel import Rotated

KERNELS: dict[str, Kernel] = {kernel.name: kernel for kernel in (Gibbs(), Rotated(), Collapsed())}
