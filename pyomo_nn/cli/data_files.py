"""An abstract model's script with its data files, as an object that any process can build."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from pyomo.core import AbstractModel, ConcreteModel
from pyomo.dataportal import DataPortal

from pyomo_nn._pyomo import values_read
from pyomo_nn.comparison.files import PythonFile
from pyomo_nn.comparison.running import without_logs
from pyomo_nn.comparison.script import NoModel, Script
from pyomo_nn.verification.text import read_text

SUFFIXES = (".dat", ".json", ".yaml", ".yml")


@dataclass(frozen=True)
class WithData:
    """The files together fill the script's AbstractModel, in place of any that it names itself."""

    script: PythonFile
    data: tuple[Path, ...]

    @property
    def _fingerprint(self) -> str:
        digests = b"".join(hashlib.sha256(path.read_bytes()).digest() for path in self.data)
        return self.script._fingerprint + hashlib.sha256(digests).hexdigest()[:16]

    def __call__(self) -> ConcreteModel:
        create, filled = AbstractModel.create_instance, []
        names = " and ".join(path.name for path in self.data)

        def create_with_ours(model: AbstractModel, *_: Any, **__: Any) -> ConcreteModel:
            filled.append(model)
            portal = self._portal(model)
            try:
                with without_logs():  # They repeat the error.
                    return create(model, portal)
            except Exception as error:
                raise NoModel(f"cannot be built from {names}: {_text(error)}") from error

        script = Script(self.script.path, self.script.name, list(map(str, self.data)))
        with patch.object(AbstractModel, "create_instance", create_with_ours):
            model = script.model(has_data=True)
        if not filled:
            raise ValueError(f"{script.path.name} has no AbstractModel for {names} to fill")
        script.tell_origin()
        return model

    def _portal(self, model: AbstractModel) -> DataPortal:
        values: dict[str, dict[Any, Any]] = {}
        for path in self.data:
            for name, entries in _read(path, model).items():
                known = values.setdefault(name, {})
                if any(known[index] != entries[index] for index in known.keys() & entries.keys()):
                    script = self.script.path.name
                    raise NoModel(
                        f"gets other values of '{name}' from {path.name} than from the file "
                        f"before it; to compare on each, repeat the script: "
                        f"{script} {self.data[0].name} {script} {path.name}"
                    )
                known.update(entries)
        return DataPortal(model=model, data_dict={None: values})


def _read(path: Path, model: AbstractModel) -> dict[str, dict[Any, Any]]:
    """Pyomo reads only the locale's encoding, and no byte-order mark; so it is given a copy."""
    with TemporaryDirectory() as folder:
        copy = Path(folder, path.stem + path.suffix.lower())
        try:
            text = read_text(path).replace("\xa0", " ")
            copy.write_text(text + "\n", encoding="locale", errors="replace")
            portal = DataPortal(model=model, filename=str(copy))
        except Exception as error:
            message = _text(error).replace(str(copy), path.name)
            raise NoModel(f"cannot read {path.name}: {message}") from error
    # As in Pyomo, one file may serve several models, and so hold more than this one takes.
    read = values_read(portal)
    values = {name: entries for name, entries in read.items() if model.component(name) is not None}
    if not values:
        raise NoModel(f"finds none of its sets or parameters in {path.name}")
    for name, entries in values.items():
        if any(isinstance(value, float) and math.isnan(value) for value in entries.values()):
            raise NoModel(f"cannot read {path.name}: '{name}' has a value that is not a number")
    return values


def _text(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError | OSError) else repr(error)
