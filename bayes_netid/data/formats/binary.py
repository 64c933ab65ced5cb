"""The archives of named arrays that MATLAB and NumPy write."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque
from scipy.sparse import issparse

from bayes_netid.data.formats.sizes import check_bytes, check_members
from bayes_netid.data.time.clock import may_name_time

#: How deep structs and cells are followed into each other. A file's references may form a loop.
_DEEPEST = 20


def read_mat(path: Path) -> pd.DataFrame:
    """Read a MATLAB file, with its structs flattened."""
    with worded_damage("or no MATLAB file"):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                content = _from_hdf5(file)
        else:
            with warnings.catch_warnings():  # of sparse matrices and objects, which are skipped
                warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
                warnings.filterwarnings("ignore", "The default value for `spmatrix`")
                content = loadmat(path, simplify_cells=True)
    variables = {_name_of(key, value): value for key, value in content.items()}
    # Names such as __header__ are SciPy's notes on the file.
    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    frame = _tabulated(variables)
    return frame.astype({name: _wide_type(name, column) for name, column in frame.items()})


def _name_of(key: str, value: Any) -> str:
    """Return a variable's name. SciPy files an object under "None", with its name inside it."""
    if key == "None" and isinstance(value, MatlabOpaque):
        return bytes(value.ravel()[0][0]).decode(errors="replace")
    return key


def _wide_type(name: Any, column: pd.Series) -> Any:
    """Return a 64-bit dtype for a column of small integers, so that arithmetic cannot overflow.

    MATLAB stores doubles that are whole numbers in the smallest integers that hold them. Those of
    a clock stay integers, since their digits may spell a date. Any other column keeps its dtype.
    """
    if column.dtype.kind not in "iu" or column.dtype.itemsize == 8:
        return column.dtype
    return np.int64 if may_name_time(name) else np.float64


def read_npz(path: Path) -> pd.DataFrame:
    """Read a NumPy archive, without ever unpickling: an entry that needs that is skipped."""
    content: dict[str, Any] = {}
    with worded_damage("or no .npz archive"), path.open("rb") as file, np.load(file) as archive:
        check_members(path, is_workbook=False)
        for name in archive:
            try:
                content[name] = archive[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                content[name] = None
    if content and all(value is None for value in content.values()):
        raise ValueError("it holds only Python objects, and those are not unpickled.")
    return _tabulated(content)


def read_npy(path: Path) -> pd.DataFrame:
    """Read one NumPy array: a matrix whose longer side is the time, or one with named fields."""
    with worded_damage("holds Python objects or is no .npy file"), path.open("rb") as file:
        array = np.lib.format.read_array(file)
    if array.dtype.names:
        return _tabulated({name: array[name] for name in array.dtype.names})
    frame = _tabulated({"column": array})
    return frame.set_axis([f"column{k + 1}" for k in range(frame.shape[1])], axis=1)


@contextmanager
def worded_damage(otherwise: str) -> Iterator[None]:
    """Turn any failure of a library's reader, inside the ``with`` block, into a ValueError.

    Its message is "it is damaged, " and then ``otherwise``, which names other possible causes, as
    in "or no MATLAB file". The failure may be of any type, even a panic of a reader written in
    Rust. An interrupt, and a lack of a library, of permission or of memory, pass unchanged.
    """
    try:
        yield
    except (KeyboardInterrupt, SystemExit, ImportError, PermissionError, MemoryError):
        raise
    except BaseException as error:
        raise ValueError(f"it is damaged, {otherwise} ({str(error)[:100]}).") from None


def _from_hdf5(node: Any, depth: int = 0) -> Any:
    """Read a group or a dataset of a MATLAB 7.3 file, which is in HDF5, as `loadmat` would.

    A struct becomes a dictionary, a cell array a list, and numbers an array. Anything else, such as
    text or a sparse matrix, gives None. ``depth`` counts the structs and cells around this node.
    """
    matlab_class = node.attrs.get("MATLAB_class", b"")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode()
    is_special = {"MATLAB_sparse", "MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs)
    if is_special or matlab_class == "char" or depth > _DEEPEST:
        return None
    if isinstance(node, h5py.Group):  # a struct
        fields = {}
        for name in node:
            # Other links may lead out of the file, and names with # are MATLAB's own bookkeeping.
            is_stored_here = isinstance(node.get(name, getlink=True), h5py.HardLink)
            if is_stored_here and not name.startswith("#"):
                fields[name] = _from_hdf5(node[name], depth + 1)
        return fields
    check_bytes(node.nbytes, "An array in it")
    if h5py.check_ref_dtype(node.dtype):  # a cell array
        return [_from_hdf5(node.file[reference], depth + 1) for reference in node[()].ravel()]
    if node.dtype.names:  # records, such as the real and imaginary parts of complex numbers
        return None
    return np.squeeze(node[()].T)  # MATLAB stores its arrays column by column


def _tabulated(variables: Mapping[str, Any]) -> pd.DataFrame:
    """Make a table of the arrays that share the record's length, and list the rest as skipped.

    An array's length is its longer side. The arrays are grouped by length, and the group with the
    most values is the record. A matrix gives the columns name_1, name_2 and so on, whichever way
    round it is stored.
    """
    arrays = dict(_flattened(variables, ""))
    candidates = {name: array for name, array in arrays.items() if _may_hold_signals(array)}
    if not candidates:
        raise ValueError(
            "it holds no numeric vectors or matrices. Objects such as tables, timeseries and "
            "iddata are not supported: save their signals as plain arrays."
        )
    values_by_length: Counter[int] = Counter()
    for array in candidates.values():
        values_by_length[max(array.shape)] += array.size
    n_samples = values_by_length.most_common(1)[0][0]
    used = {name: array for name, array in candidates.items() if max(array.shape) == n_samples}

    columns = {}
    for name, array in used.items():
        time_last = array.T if len(array) == n_samples else array
        signals = time_last.reshape(-1, n_samples)
        for k, signal in enumerate(signals, 1):
            columns[name if len(signals) == 1 else f"{name}_{k}"] = signal
    frame = pd.DataFrame(columns)
    frame.attrs["skipped"] = [name for name in arrays if name not in used]
    return frame


def _may_hold_signals(array: np.ndarray) -> bool:
    """Whether an array holds numbers or times, and is a vector or a matrix that is not square."""
    if array.dtype.kind not in "biufmM" or array.size < 2:
        return False
    return array.ndim == 1 or (array.ndim == 2 and array.shape[0] != array.shape[1])


def _flattened(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays in nested structs and cells, under names such as "run.u" and "runs_2"."""
    if issparse(value) or isinstance(value, MatlabOpaque | MatlabFunction):
        value = None
    elif isinstance(value, np.ndarray) and value.dtype.names and value.dtype.kind == "V":
        value = {field: np.asarray(value)[field] for field in value.dtype.names}
    elif hasattr(value, "_fieldnames"):  # a struct inside a cell
        value = {field: getattr(value, field) for field in value._fieldnames}

    is_cell_array = isinstance(value, np.ndarray) and value.ndim > 0 and value.dtype == object
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _flattened(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list) or is_cell_array:
        for k, item in enumerate(value, 1):
            yield from _flattened(item, f"{name}_{k}")
    else:
        yield name, np.asarray(value)
