"""Let `torch.load(..., weights_only=True)` build geometries, whenever torch is imported.

Torch keeps the list of what a file may call, but importing ctpddr must not import torch.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_KEEPER = "torch.serialization"


def allow_geometries() -> None:
    """Enter them in torch's list now, or as soon as it exists."""
    if _KEEPER in sys.modules:
        _allow(import_module(_KEEPER))
    else:
        sys.meta_path.insert(0, _Watcher())


def _allow(serialization: ModuleType) -> None:
    serialization.add_safe_globals([import_module("ctpddr.geometry.base").restore])


class _Watcher:
    """Leaves the finding to the other finders, and wraps the loader of that one module."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name == _KEEPER:
            for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
                if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                    spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
                    return spec
        return None


class _Loader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _allow(module)
