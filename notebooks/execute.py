"""Execute the notebooks, and fail on any error or warning in their output."""

import argparse
import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NEED_RECORDINGS = ("4_recordings", "6_process_model", "7_whole_plant", "8_nonlinear_inputs")


def execute(path, store):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=900, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr" and "Warning" in output.text:
                raise SystemExit(f"{path.name} raises a warning:\n{output.text}")
    if store:
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--store", action="store_true", help="write the outputs back")
    arguments = parser.parse_args()
    for path in arguments.paths or sorted(Path(__file__).parent.glob("*.ipynb")):
        if (
            not arguments.paths
            and path.stem in NEED_RECORDINGS
            and "BAYES_NETID_DATA" not in os.environ
        ):
            print(f"{path.name}: skipped. Set BAYES_NETID_DATA, or name it to download its data.")
            continue
        execute(path, arguments.store)
        print(f"{path.name}: ok", flush=True)
