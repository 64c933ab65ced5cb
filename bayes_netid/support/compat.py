"""Everything that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import logging
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import xarray as xr

from bayes_netid.core.shared_setting import SharedSetting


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


def adapt_op(op_class: type) -> None:
    """Let an Op with ``perform`` and ``pullback`` work, quietly, in either PyTensor."""
    import pytensor

    if pytensor.__version__.startswith("2."):
        op_class.L_op = op_class.pullback  # type: ignore[attr-defined]
        return

    # PyTensor 3 compiles with Numba, and warns of each Op that calls back into Python. These Ops
    # spend their time in BLAS, so there is nothing for the user to act on.
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

    @numba_funcify.register(op_class)
    def call_back(op: Any, node: Any = None, **kwargs: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            return generate_fallback_impl(op, node, **kwargs)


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
    import pytensor

    return pytensor.config.change_flags(numba__fastmath=False)


def _without_compiler() -> Any:
    import pytensor
    from pytensor.compile.mode import Mode
    from pytensor.link.vm import VMLinker

    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), "fast_compile")
    return pytensor.config.change_flags(mode=mode.including("canonicalize", "stabilize"), cxx="")


@contextmanager
def _without_commentary() -> Iterator[None]:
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
