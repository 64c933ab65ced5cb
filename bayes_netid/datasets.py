"""Public recordings, by name.

Each is downloaded once from a pinned source and checked against its checksum. If the environment
variable ``BAYES_NETID_DATA`` names a folder, the files are read from there instead.
"""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from bayes_netid.data.formats.files import read
from bayes_netid.support.errors import check_choice, require

__all__ = ["credit", "load", "names", "path"]

#: The environment variable that names a folder with the files, for working offline.
_FOLDER_VARIABLE = "BAYES_NETID_DATA"
#: Where the files are served. Each origin names a commit, so that its file cannot change.
_HOST = "https://raw.githubusercontent.com/"


class _Source(NamedTuple):
    """A recording: its ``file`` in the offline folder, and its ``origin`` under `_HOST`."""

    file: str
    origin: str
    sha256: str
    credit: str


# The origins and the credits that several recordings share.
_OPEN_ACC = (
    "thibault-charlottin/ACC-platoon-fuel-consumption/8781ec31a976113210a9809b98345c76594c3896"
    "/data/OpenACC_data/long_setting/"
)
_OPEN_ACC_CREDIT = (
    "OpenACC, European Commission, Joint Research Centre (Makridis, Mattas, Anesiadou and Ciuffo, "
    "2021). CC BY 4.0, according to other projects that use it."
)
_APMONITOR = "APMonitor/arduino/f36e65a70dd7122d1829883899e40e56bf6c4279/2_Regression/"
_APMONITOR_CREDIT = "APMonitor, Brigham Young University. Apache-2.0."
_WELL = "gwmodeling/challenge/4b1439d5267e8d0c77ae719648b8bfa18199b082/data/Germany/"
_WELL_CREDIT = (
    "Collenteur and others, the groundwater time series modelling challenge, Hydrology and Earth "
    "System Sciences 28, 2024. GPL-3.0."
)

_SOURCES = {
    "gas_furnace": _Source(
        "gas_furnace/gas-furnace.csv",
        "datasets/datapackage-factory-openMV/116ab52a4f0e52f9621cfac42ada2c417d82adb3"
        "/gas-furnace/data/gas-furnace.csv",
        "ce46e11490a11ac254a959d42d5858f66b3c8013a1b667e553b3d890c67e4d43",
        "Box and Jenkins, Series J, through openmv.net. CC BY-SA 4.0, according to the publisher "
        "of this copy.",
    ),
    "platoon_23": _Source(
        "platoon/handling_part23.csv",
        _OPEN_ACC + "handling_part23.csv",
        "1230e346a1c7fd88e2b9aeed6c3efb726ceda05a5f4c7588b05790a60a064b2a",
        _OPEN_ACC_CREDIT,
    ),
    "platoon_25": _Source(
        "platoon/handling_part25.csv",
        _OPEN_ACC + "handling_part25.csv",
        "f8dfc27f7f0891748b0bec7abea30fc0bd351a9fcc0874feea21e188618abd87",
        _OPEN_ACC_CREDIT,
    ),
    "tclab": _Source(
        "tclab/tclab_kuntz_rawlings_2022.mat",
        "rawlings-group/mlid_2024/9f1c939c2efb81bc57c7459404fc04dfcf36b910"
        "/data/tclab_kuntz_rawlings_2022.mat",
        "964ffb15c2258d5f239e8da2ce66c8b2702376d6c28034ca52113ac05d6b9b96",
        "Kuntz and Rawlings, 2022. MIT.",
    ),
    "tclab_mimo": _Source(
        "tclab/mimo_1s_data.txt",
        _APMONITOR + "Energy_balance_MIMO/Python_minimize/data.txt",
        "10278caee2b095cca028e19acd9146157a75cdd8426e0490231de7a9def8ebdc",
        _APMONITOR_CREDIT,
    ),
    "tclab_step": _Source(
        "tclab/data_step_test.xlsx",
        _APMONITOR + "2nd_order_SISO/SciPy_solution/data_step_test.xlsx",
        "555c1fd8255cbd870dfde3030ece766d9a2cd4305f1076984e1a26581e60dcd1",
        _APMONITOR_CREDIT,
    ),
    "well_heads": _Source(
        "challenge/Germany/heads_full.csv",
        _WELL + "heads_full.csv",
        "a1451d8883b483380351812c17c823a5478bab143b2b2d8b95b7534ba5ff4d65",
        _WELL_CREDIT,
    ),
    "well_weather": _Source(
        "challenge/Germany/input_data.csv",
        _WELL + "input_data.csv",
        "8ca3b7b5e000397320a21edc40c8fbfd2835d4b40171204a21845e32936a49f6",
        _WELL_CREDIT,
    ),
}


def names() -> list[str]:
    """Return the names of the recordings."""
    return list(_SOURCES)


def credit(name: str) -> str:
    """Return who made a recording, and under which licence it is published."""
    return _source(name).credit


def load(name: str) -> pd.DataFrame:
    """Return a recording, with its credit in ``attrs["credit"]``."""
    frame = read(path(name))
    frame.attrs["credit"] = credit(name)
    return frame


def path(name: str) -> Path:
    """Return the recording's file, downloading it if need be."""
    source = _source(name)
    folder = os.environ.get(_FOLDER_VARIABLE)
    if folder:
        return _in_folder(source, folder)
    return _downloaded(source)


def _in_folder(source: _Source, folder: str) -> Path:
    """Return the file from its subfolder or from the folder itself, with its checksum verified."""
    for file in (Path(folder, source.file), Path(folder, Path(source.file).name)):
        if file.is_file():
            if hashlib.sha256(file.read_bytes()).hexdigest() != source.sha256:
                raise ValueError(f"{file} is not the published file: its checksum differs.")
            return file
    raise FileNotFoundError(f"{_FOLDER_VARIABLE} names {folder}, which has no {source.file}.")


def _downloaded(source: _Source) -> Path:
    """Return the file from the user's cache, into which it is downloaded the first time."""
    pooch = require("pooch", "datasets")
    filename = Path(source.file).name
    url = _HOST + source.origin
    cache = pooch.os_cache("bayes-netid")
    try:
        return Path(pooch.retrieve(url, f"sha256:{source.sha256}", filename, cache))
    except OSError as error:
        raise OSError(
            f"Could not download {url}. Save it as {filename} in a folder, and name that folder in "
            f"{_FOLDER_VARIABLE}."
        ) from error


def _source(name: str) -> _Source:
    """Return the source of a recording, or refuse an unknown name."""
    check_choice("The dataset", name, _SOURCES)
    return _SOURCES[name]
