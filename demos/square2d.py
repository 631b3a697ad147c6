"""The paper's examples 1 and 2 on the unit square, with errors and orders."""

import tables

tables.main(__doc__, examples=[1, 2], sizes=[8, 16, 32, 64], full=[8, 16, 32, 64, 128])
