"""The paper's example 3 on the unit cube, with errors and orders."""

import tables

tables.main(__doc__, examples=[3], sizes=[2, 4, 8, 16], full=[2, 4, 8, 16, 32])
