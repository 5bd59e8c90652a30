"""What a run and its beams both need: the manifest, and the chain and search that it records."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from rfireplay.acquisition import Fault
from rfireplay.chain import Chain
from rfireplay.products.directory import RunDirectory
from rfireplay.products.manifest import Manifest
from rfireplay.remap import Moves
from rfireplay.search import Search

if TYPE_CHECKING:
    import pandas as pd


BeamKey = int | tuple[int, int]
BeamType = TypeVar("BeamType")


class StoredRun(ABC, Generic[BeamType]):
    """The base of `Run`, for the modules that `Run` itself is built from."""

    beams: Mapping[BeamKey, BeamType]

    def __init__(self, directory: RunDirectory, record: Manifest, remap: Moves = ()) -> None:
        self.directory = directory
        self.record = record
        self.recipe = record.recipe
        self.remap = remap
        self.path = directory.path
        self.phase = record.recipe.phase
        self.state = record.state
        self.failures = record.failures

    @property
    def finished(self) -> bool:
        return self.state == "finished"

    @property
    def manifest(self) -> dict[str, Any]:
        return self.record.to_dict()

    @cached_property
    def chain(self) -> Chain:
        return Chain.from_dict(self.recipe.chain)

    @cached_property
    def search(self) -> Search | None:
        if self.recipe.search is None:
            return None

        return Search.from_dict(self.recipe.search)

    @property
    @abstractmethod
    def events(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def injections(self) -> pd.DataFrame | None: ...

    @property
    @abstractmethod
    def faults(self) -> list[Fault]: ...
