"""What goes where in a table or a figure.

Nothing here depends on a summary's value, so a study's tables and figures can be checked before it runs.
"""

from leaveout.views.figure_layout import ArrangedFigure, arrange_figure
from leaveout.views.table_layout import ArrangedTable, arrange_table

__all__ = ["ArrangedFigure", "ArrangedTable", "arrange_figure", "arrange_table"]
