"""Saving and loading, as plain data with a format number."""

from __future__ import annotations

import io
import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any, Self

import numpy as np

from ordcat._common import Array
from ordcat.exceptions import StorageError
from ordcat.storage.codec import decode, encode, storable
from ordcat.storage.migration import from_format_1

FORMAT = 2
_CONTENTS = "ordcat.json"
_BAD_ARCHIVE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError)
_BAD_TREE = (AttributeError, LookupError, TypeError, ValueError)


def _as_bytes(value: Any) -> bytes:
    arrays: list[Array] = []
    tree = {"format": FORMAT, "value": encode(value, arrays)}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_CONTENTS, json.dumps(tree, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    return buffer.getvalue()


def rebuild(data: bytes) -> Any:
    """Turn stored bytes into an object. Pickles name this function: never move it."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            tree = json.loads(archive.read(_CONTENTS))
            if tree["format"] > FORMAT:
                raise StorageError(
                    f"This was saved in format {tree['format']}, and this version of "
                    f"ordcat reads up to format {FORMAT}. Upgrade ordcat."
                )
            value = (
                from_format_1(tree["value"]) if tree["format"] == 1 else tree["value"]
            )
            return decode(
                value, lambda n: np.load(io.BytesIO(archive.read(f"{n}.npy")))
            )
    except StorageError:
        raise
    except (*_BAD_ARCHIVE, *_BAD_TREE) as error:
        raise StorageError(
            f"This is not a file that save() wrote, or it is damaged ({error}). Open a "
            "pickle with pickle.load or pandas.read_pickle."
        ) from error


def load(path: Any) -> Any:
    """Open results that were stored with ``save``. No code in the file is run.

    Parameters
    ----------
    path : str, Path or binary file

    Returns
    -------
    Results

    Examples
    --------
    >>> import io
    >>> file = io.BytesIO()
    >>> oc.AssociationModel(oc.datasets.load("dreams")).fit().save(file)
    >>> _ = file.seek(0)
    >>> oc.load(file).df_resid
    6
    """
    return rebuild(path.read() if hasattr(path, "read") else Path(path).read_bytes())


class Stored:
    """Saved and pickled through its ``_state``, which by default is its attributes."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("ordcat."):
            storable(cls)

    def _state(self) -> dict[str, Any]:
        return vars(self)

    @classmethod
    def _from_state(cls, **state: Any) -> Self:
        built = cls.__new__(cls)
        vars(built).update(state)
        return built

    def __reduce__(self) -> tuple[Any, ...]:
        return rebuild, (_as_bytes(self),)


def save(value: Any, path: Any) -> None:
    """Write beside the target and then rename, so that a failure leaves it whole."""
    data = _as_bytes(value)
    try:
        rebuild(data)
    except StorageError as error:
        raise StorageError(
            f"Nothing was written, as it would not load again ({error.__cause__}). Use "
            "text, numbers, dates or intervals as labels."
        ) from error
    if hasattr(path, "write"):
        path.write(data)
        return
    if Path(path).exists():
        # Opening it shows whether it may be written; a pipe or device is not replaced.
        with Path(path).open("ab") as file:
            if not Path(path).is_file():
                file.write(data)
                return
    target = Path(path).resolve()
    draft = target.with_name(f".ordcat-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        error.filename = os.fspath(path)
        error.filename2 = None
        raise
    finally:
        draft.unlink(missing_ok=True)
