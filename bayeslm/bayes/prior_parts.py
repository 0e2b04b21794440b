"""Which parameters each prior covers: a whole block, or the coefficients of one term."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.parameters import Block, Parameterisation
from bayeslm.errors import InputError, listing, unknown
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Ints

_LEVEL = re.compile(r"\[[^\]]*\]")  # as in arm[T.drug]


class PriorPart(NamedTuple):
    """Some parameters of one block, which are one variable of the PyMC model."""

    block: Block
    positions: Ints  # in ``values``, shaped as the coordinates
    coords: dict[str, list[Label]]
    key: str | None  # the name under which the user gave their prior; None for the default
    terms: list[str]  # its columns of the block; empty if it is the whole block

    @property
    def variable_name(self) -> str:
        if self.key is None:
            return f"{self.block.name}_standard"
        if not self.terms:
            return f"{self.block.name}_prior"
        term = re.sub(r"\W+", "_", self.key).strip("_")
        return f"{self.block.name}_{term}_prior"


def block_terms(block: Block) -> list[str]:
    """The labels of a block's last axis if that runs over terms, and otherwise none."""
    dims = list(block.coords)
    if not dims or not dims[-1].endswith("term"):
        return []
    return [str(label) for label in block.coords[dims[-1]]]


def _names_of(block: Block, column: str) -> list[str]:
    """The names that select a column: its own, and that of the term that it is a level of."""
    response, tilde, term = column.rpartition("~")
    names = [column, response + tilde + _LEVEL.sub("", term)]
    if block.kind == "logit":
        role = block.name.removesuffix("_coef")
        return [f"{role}:{name}" for name in names]
    return names


def columns_named(parameters: Parameterisation, key: str) -> dict[str, list[str]]:
    """The columns that a term's name selects, by block. It is empty if the model has no such term."""
    selected = {}
    for block in parameters.blocks.values():
        columns = [column for column in block_terms(block) if key in _names_of(block, column)]
        if columns:
            selected[block.name] = columns
    return selected


def _unknown_key(parameters: Parameterisation, key: str) -> InputError:
    names = list(parameters.blocks)
    for block in parameters.blocks.values():
        for column in block_terms(block):
            names += _names_of(block, column)
    return unknown("block or term of priors", key, dict.fromkeys(names))


def _whole(block: Block, key: str | None) -> PriorPart:
    return PriorPart(block, block.positions, block.coords, key=key, terms=[])


def _some_columns(block: Block, columns: list[str], key: str | None) -> PriorPart:
    *leading, term_dim = block.coords
    coords = {dim: block.coords[dim] for dim in leading}
    positions = block.positions[..., [block_terms(block).index(column) for column in columns]]
    if key is not None and len(columns) == 1:
        positions = positions[..., 0]
    else:
        owner = "default" if key is None else re.sub(r"\W+", "_", key)
        coords[f"{term_dim}_{owner}"] = list(columns)
    return PriorPart(block, positions, coords, key=key, terms=columns)


def _split_block(block: Block, columns_by_key: dict[str, list[str]]) -> list[PriorPart]:
    """A part for each named term, and one for the columns that keep the default."""
    parts = []
    remaining = block_terms(block)
    for key, columns in columns_by_key.items():
        if not set(columns) <= set(remaining):
            raise InputError(
                f"priors has more than one prior for {listing(columns)}. Keep one of "
                f"{listing(columns_by_key)}."
            )
        parts.append(_some_columns(block, columns, key))
        remaining = [column for column in remaining if column not in columns]
    if remaining:
        parts.append(_some_columns(block, remaining, key=None))
    return parts


def prior_parts(parameters: Parameterisation, keys: Collection[str]) -> list[PriorPart]:
    """Every parameter in exactly one part, given the names under which the user gave priors.

    A name is first looked for among the blocks, and then among the terms.
    """
    by_block: dict[str, dict[str, list[str]]] = {}
    for key in keys:
        if key in parameters.blocks:
            continue
        selected = columns_named(parameters, key)
        if not selected:
            raise _unknown_key(parameters, key)
        for name, columns in selected.items():
            by_block.setdefault(name, {})[key] = columns

    parts = []
    for name, block in parameters.blocks.items():
        if name in by_block and name in keys:
            raise InputError(
                f"There is a prior for all of {name}, and another for {listing(by_block[name])} in "
                "it. Name either the block or its terms."
            )
        if name in by_block:
            parts += _split_block(block, by_block[name])
        else:
            parts.append(_whole(block, key=name if name in keys else None))
    return parts


def users_positions(parts: list[PriorPart]) -> list[Ints]:
    """The positions in ``values`` of each part that has a prior of the user's."""
    return [part.positions for part in parts if part.key is not None]


def joining_order(parts: list[PriorPart]) -> Ints:
    """The order that turns the parts, flattened and laid end to end, into ``values``."""
    return np.argsort(np.concatenate([part.positions.ravel() for part in parts]))
