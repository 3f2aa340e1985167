"""A study's results as they were when they were read. A later run may replace the files."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.results.analysis import stored_analysis
from leaveout.results.stored import Block, Results
from leaveout.study.layout import Layout
from leaveout.summaries.catalogue import CATALOGUE, Summary

if TYPE_CHECKING:
    import pandas as pd


class Snapshot(Results):
    """A study's results, held in memory. With no open file, they can be pickled.

    `replicates` are all the rows of replicates.parquet.
    """

    def __init__(self, results: Results, replicates: pd.DataFrame) -> None:
        vars(self).update(vars(results), cells=results.cells, _reader=None)
        self._replicates = replicates.copy(deep=False)
        folder = results.replicates_file.absolute().parent
        self.name = folder.name
        self._study: dict[str, Any] = {}
        with suppress(OSError, ValueError, KeyError, TypeError):  # without it, only a title and reference lines go
            self._study = dict(json.loads(Layout(folder).provenance.read_bytes())["study"])

    def read(self, block: Block, columns: Sequence[str]) -> dict[str, Array]:
        rows = self._replicates.iloc[block.start : block.start + block.count]
        values = {}
        for name in columns:
            if name in (*self.text_columns, "error"):
                values[name] = np.where(rows[name].isna(), np.array(None), rows[name].to_numpy(object))
            else:
                values[name] = rows[name].to_numpy(np.float64, na_value=np.nan)
        return values

    @property
    def title(self) -> str:
        return str(self._study.get("title") or self.name)

    @property
    def summaries(self) -> list[Summary]:
        """The study's summaries, in the study's order."""
        if self.analysis_record:
            return stored_analysis(self).summaries
        given = dict.fromkeys(cell.labels["summary"] for cell in self.cells)
        formulas = self._declared_summaries()
        if not given.keys() <= formulas.keys():
            formulas = {name: name for name in given}
        return [Summary(name, CATALOGUE.get(formula.strip(), formula)) for name, formula in formulas.items()]

    def _declared_summaries(self) -> dict[str, str]:
        from ruamel.yaml import YAML

        from leaveout.study.load import DEFAULT_SUMMARIES

        keys = YAML(typ="base", pure=True).load(self._study.get("text", "")) or {}
        declared = keys.get("summaries")
        if not (declared and isinstance(declared, list | dict)):
            declared = DEFAULT_SUMMARIES
        formulas: dict[str, str] = {}
        for item in [declared] if isinstance(declared, dict) else declared:
            formulas |= {item: item} if isinstance(item, str) else item
        return formulas
