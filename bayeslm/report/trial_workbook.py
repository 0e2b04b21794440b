"""A trial's tables as an Excel workbook, with every figure in full."""

import io
from typing import TYPE_CHECKING

import pandas as pd

from bayeslm.analysis.trial.plain_values import as_plain
from bayeslm.analysis.trial.trial_analysis import TrialAnalysis
from bayeslm.errors import code_of, printable

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_WIDEST_COLUMN = 100  # characters


def _sheets(analysis: TrialAnalysis) -> dict[str, pd.DataFrame]:
    sentences = [(part.title, line) for part in analysis.parts().values() for line in part.lines]
    warnings = [(code_of(warning), warning) for warning in analysis.warnings]
    sheets = {
        "Summary": pd.DataFrame(sentences, columns=["section", "text"]),
        "Disposition": analysis.disposition,
        "Dropout": analysis.dropout,
        "By visit": analysis.by_visit,
        "Effects": analysis.table,
    }
    if analysis.tipping:
        by_arm = dict(zip(analysis.table["arm"].unique(), analysis.tipping, strict=True))
        for title, attribute in (("Tipping point", "table"), ("Tipping grid", "grid")):
            tables = {arm: getattr(tipping, attribute) for arm, tipping in by_arm.items()}
            sheets[title] = pd.concat(tables, names=["arm"]).reset_index("arm")
    sheets["Means"] = analysis.means
    if len(analysis.by_states):
        sheets["By states"] = analysis.by_states
    return sheets | {"Warnings": pd.DataFrame(warnings, columns=["code", "warning"])}


def _fill(sheet: "Worksheet", table: pd.DataFrame) -> None:
    from openpyxl.styles import Alignment, Font

    for row, values in enumerate([table.columns, *table.itertuples(index=False)], start=1):
        for column, value in enumerate(map(as_plain, values), start=1):
            if not isinstance(value, str):
                sheet.cell(row, column, value)
                continue
            cell = sheet.cell(row, column, printable(value))
            cell.data_type = "s"  # Text that begins with = is not a formula.
            cell.alignment = Alignment(wrap_text=True, vertical="top")
    for cells in sheet.columns:
        cells[0].font = Font(bold=True)
        longest = max(len(cell.value) for cell in cells if isinstance(cell.value, str))
        width = min(max(longest + 2, 12), _WIDEST_COLUMN)
        sheet.column_dimensions[cells[0].column_letter].width = width
    sheet.freeze_panes = "A2"


def trial_workbook(analysis: TrialAnalysis) -> bytes:
    """The contents of an .xlsx file with a sheet for each table."""
    from openpyxl import Workbook

    workbook = Workbook()
    workbook.remove(workbook.worksheets[0])
    for title, table in _sheets(analysis).items():
        _fill(workbook.create_sheet(title), table)
    content = io.BytesIO()
    workbook.save(content)
    return content.getvalue()
