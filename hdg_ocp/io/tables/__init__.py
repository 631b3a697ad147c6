"""Tables of text, as loggers, spreadsheets and scripts save them. Each file uses those below it.

table.py    a ``Table`` with its named columns, and ``read_table``
layout.py   which rows are the title, the header, the units, the data and a summary
rows.py     the delimiter, and the rows of cells
stamps.py   dates and clock times, as seconds
cells.py    numbers, gaps and words
"""

from hdg_ocp.io.tables.table import Table, read_table

__all__ = ["Table", "read_table"]
