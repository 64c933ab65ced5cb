"""Everything that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import importlib
import logging
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import xarray as xr

from bayes_netid.core.shared_setting import SharedSetting

_Op = TypeVar("_Op")
#: The module of PyTensor's compiled loop over a graph's nodes.
_FAST_LOOP = "pytensor.link.c.cvm"


def arviz() -> Any:
    """Import ArviZ, without version 0.23's daily notice about version 1."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def make_idata(groups: Mapping[str, xr.Dataset], attrs: Mapping[Any, Any] | None = None) -> Any:
    """Return the installed ArviZ's own container: `InferenceData` or `DataTree`."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(attrs=dict(attrs or {}), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of either container."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def adapt_op(op_class: type[_Op]) -> type[_Op]:
    """Let an Op with ``pullback`` and ``output_shapes`` work in either PyTensor."""
    if _is_pytensor_2():
        op_class.L_op = op_class.pullback  # type: ignore[attr-defined]
    op_class.infer_shape = _infer_shape  # type: ignore[attr-defined]
    return op_class


def _infer_shape(op: Any, *arguments: Any) -> Any:
    # PyTensor 2 passes one argument more. The shapes of the inputs come last in both versions.
    return op.output_shapes(arguments[-1])


def or_zeros(cotangent: Any, like: Any) -> Any:
    """Return the cotangent of an Op's output, or zeros if nothing depends on that output."""
    from pytensor.gradient import DisconnectedType

    return like.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent


def import_with_compiler(compiler: str, module: str) -> None:
    """Import a module once PyTensor first prepares a graph for ``"numba"`` or for ``"jax"``.

    Either compiler takes seconds to import, and JAX need not be installed.
    """
    from pytensor.compile import optdb
    from pytensor.graph.rewriting.basic import graph_rewriter

    if compiler == "numba" and not _is_pytensor_2():
        # It is the default there, and a worker compiles graphs that its parent has prepared.
        importlib.import_module(module)
        return

    @graph_rewriter
    def load(graph: Any) -> None:
        importlib.import_module(module)

    optdb.register(module, load, compiler, position=0)


def _is_pytensor_2() -> bool:
    import pytensor

    return pytensor.__version__.startswith("2.")


def has_random_variables(expression: Any) -> bool:
    """Whether a PyTensor graph draws on a random generator anywhere."""
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor.random.type import RandomType

    return any(isinstance(variable.type, RandomType) for variable in ancestors([expression]))


def is_from_wrapping_up(error: Exception) -> bool:
    """Whether ``pm.sample`` raised this after the sampling, as it may on interrupted chains."""
    return any(
        frame.name == "_sample_return" for frame in traceback.extract_tb(error.__traceback__)
    )


def exact_arithmetic() -> SharedSetting:
    """Compile, inside a ``with`` block, so that a seed gives the same draws on a cold cache.

    With Numba's fast math, freshly compiled code rounds differently from cached code.
    """
    return _EXACT_ARITHMETIC


def interpreted() -> SharedSetting:
    """Run the graphs that are compiled inside a ``with`` block in Python, with no compiler.

    The rewrites stay, since they fold constants and keep logarithms accurate.
    """
    return _INTERPRETED


def quiet() -> SharedSetting:
    """Keep PyMC's running commentary out of a ``with`` block; the result reports what matters."""
    return _QUIET


def _without_fast_math() -> Any:
    """Return a context with PyTensor in double precision, and without Numba's fast math."""
    import pytensor

    return pytensor.config.change_flags(numba__fastmath=False, floatX="float64")


@contextmanager
def _without_compiler() -> Iterator[None]:
    """Set PyTensor to rewrite graphs but run them in Python, for `interpreted`."""
    import pytensor
    from pytensor.compile.mode import Mode
    from pytensor.link.vm import VMLinker

    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), "fast_compile")
    mode = mode.including("canonicalize", "stabilize")
    try:
        with pytensor.config.change_flags(mode=mode, cxx="", floatX="float64"):
            yield
    finally:
        # If PyTensor first imports its fast loop here, it goes without for the whole process.
        if not hasattr(sys.modules.get(_FAST_LOOP), "CVM"):
            sys.modules.pop(_FAST_LOOP, None)


@contextmanager
def _without_commentary() -> Iterator[None]:
    """Silence PyMC's log below errors, and PyTensor's warning about BLAS, for `quiet`."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            # The linear algebra runs in NumPy, whether or not PyTensor finds a BLAS.
            warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
            yield
    finally:
        logger.setLevel(level)


_EXACT_ARITHMETIC = SharedSetting(_without_fast_math)
_INTERPRETED = SharedSetting(_without_compiler)
_QUIET = SharedSetting(_without_commentary)
