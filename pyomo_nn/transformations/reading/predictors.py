"""The columns of a program that each of a model's `NetworkBlock`s has added."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_nn._arrays import Indices
from pyomo_nn._blocks import networks_among
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.model import Compiled


class Predictor(NamedTuple):
    """Of any kind and size. Its rows are those that mention its `hidden` columns.

    The other columns in them are its inputs and its `outputs`. All this only guides a search, so
    it does no harm if the user has edited those rows.
    """

    hidden: Indices
    outputs: Indices

    def renumbered(self, place: Indices) -> Predictor:
        """For a program in which column j is at place[j], or gone if that is -1."""
        return Predictor(*(place[own][place[own] >= 0] for own in self))


def read_predictors(contents: Contents, compiled: Compiled) -> list[Predictor]:
    if not (blocks := networks_among(contents.blocks)):
        return []
    number = {id(None): -1} | {id(block): k for k, block in enumerate(blocks)}

    def around(block: BlockData | None) -> int:
        if id(block) not in number:
            number[id(block)] = around(block.parent_block())  # type: ignore[union-attr]
        return number[id(block)]

    owner = np.array([around(variable.parent_block()) for variable in compiled.variables], int)
    outputs = {id(y) for block in blocks for y in block.outputs.values()}
    is_output = np.array([id(variable) in outputs for variable in compiled.variables], bool)
    every = (np.flatnonzero(owner == k) for k in range(len(blocks)))
    predictors = (Predictor(own[~is_output[own]], own[is_output[own]]) for own in every)
    return [predictor for predictor in predictors if len(predictor.hidden)]
