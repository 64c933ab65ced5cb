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
    """Put datasets into the installed ArviZ's container: an `InferenceData` or a `DataTree`."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(attrs=dict(attrs or {}), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of an `InferenceData` or a `DataTree`, as datasets by name."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def adapt_op(op_class: type[_Op]) -> type[_Op]:
    """Give a class of PyTensor operations the methods that the installed version calls.

    The class defines ``pullback``, its reverse-mode derivative, which PyTensor 2 calls ``L_op``;
    and ``output_shapes``, from which ``infer_shape`` is made.
    """
    if _is_pytensor_2():
        op_class.L_op = op_class.pullback  # type: ignore[attr-defined]
    op_class.infer_shape = _infer_shape  # type: ignore[attr-defined]
    return op_class


def _infer_shape(op: Any, *arguments: Any) -> Any:
    # PyTensor 2 passes one argument more. The shapes of the inputs come last in both versions.
    return op.output_shapes(arguments[-1])


def or_zeros(cotangent: Any, like: Any) -> Any:
    """Return the gradient by an operation's output, or zeros if nothing depends on that output.

    PyTensor marks the latter by a disconnected ``cotangent``. The zeros have the shape of ``like``.
    """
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
    """Whether ``pm.sample`` raised this error while it assembled the trace, after the sampling.

    It may do so when the user has interrupted the chains.
    """
    return any(
        frame.name == "_sample_return" for frame in traceback.extract_tb(error.__traceback__)
    )


def exact_arithmetic() -> SharedSetting:
    """Return a context in which PyTensor compiles in double precision, without Numba's fast math.

    With fast math, freshly compiled code rounds differently from cached code, so that one seed
    would not always give the same draws.
    """
    return _EXACT_ARITHMETIC


def interpreted() -> SharedSetting:
    """Return a context in which PyTensor builds functions that run in Python, with no compiler.

    It still rewrites their graphs, which folds constants and keeps logarithms accurate.
    """
    return _INTERPRETED


def quiet() -> SharedSetting:
    """Return a context without PyMC's log messages below errors, or PyTensor's note on BLAS."""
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
        # If PyTensor first imported its C loop inside the block, the module lacks that loop, for
        # want of a compiler. Dropping the module lets a later import build it.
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
