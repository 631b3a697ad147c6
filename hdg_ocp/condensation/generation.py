"""A form as C code for its scalars, and tables of its basis functions.

FFCx writes each integrand as a sum of products of a scalar, a test function and a trial function.
Its own kernels multiply these out at each point of one cell. Here FFCx generates the code for the
scalars alone, and ``c/assemble.c`` multiplies for several cells at once. A scalar that is constant
in the cell needs no quadrature, since its basis functions are integrated beforehand.

Only this module and ``runtime/quadrature_scopes.py`` reach into FFCx's generator. Its methods take
a cell type from 0.10 on.
"""

import json
from pathlib import Path
from typing import Any

import ffcx
import ffcx.codegeneration.lnodes as L
import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir

from hdg_ocp.runtime import cache, jit
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.quadrature_scopes import separate_rules

# Places in an ``hdg_product``: where the two bases start, and the table of the first.
TEST, TRIAL, TEST_TABLE = 2, 8, 5

HEADER = """#define _DEFAULT_SOURCE /* For the Bessel functions. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
"""
# An ``hdg_evaluate``, with FFCx's names for the arguments.
FUNCTION = """
void evaluate_{number}(double* restrict A, int stride, const double* restrict w,
    const double* restrict c, const double* restrict coordinate_dofs,
    const int* restrict entity_local_index, const uint8_t* restrict quadrature_permutation)
{{
{body}
}}
"""


class _Tables:
    """Arrays by permutation, side, row and column, laid end to end."""

    def __init__(self) -> None:
        self._starts: dict[tuple[Any, ...], int] = {}
        self._size = 0

    def add(self, table: Array, is_integrated: bool = False) -> list[int]:
        """Store a table once, and return ``table``, ``per_side``, ``per_permutation`` for C."""
        if (key := (table.tobytes(), table.shape, is_integrated)) not in self._starts:
            self._starts[key] = self._size
            self._size += table.size
        permutations, sides = table.shape[:2]
        per_side = table[0, 0].size if sides > 1 else 0
        per_permutation = table[0].size if permutations > 1 else 0
        return [self._starts[key], per_side, per_permutation]

    def __bytes__(self) -> bytes:
        return b"".join(values for values, *_ in self._starts)


class _ScalarGenerator(IntegralGenerator):
    """Generates the scalars of one integral, and lists the ``hdg_product`` of each term."""

    def __init__(self, ir: Any, options: dict[str, Any], tables: _Tables) -> None:
        super().__init__(ir, FFCXBackend(ir, options))
        self._tables = tables
        self.products: list[list[int]] = []
        self.scalar_size = 0

    def generate_quadrature_loop(self, quadrature_rule: Any, *cell: Any) -> list[Any]:
        """Store the scalars, in place of FFCx's loops over the basis functions."""
        rule, weights = quadrature_rule, quadrature_rule.weights
        integrand = self.ir.expression.integrand[(*cell, rule) if cell else rule]
        definitions, steps = self.generate_varying_partition(rule, *cell)
        point, stride = (
            self.backend.symbols.quadrature_loop_index,
            L.Symbol("stride", L.DataType.INT),
        )
        once: list[Any] = []
        at_each_point, starts = definitions + steps, {}
        for terms in integrand["block_contributions"].values():
            for term in terms:
                ((number, _),) = term.factor_indices_comp_indices
                node = integrand["factorization"].nodes[number]
                varies = node["status"] == "varying"
                if number not in starts:
                    starts[number] = self.scalar_size
                    self.scalar_size += len(weights) if varies else 1
                    index = stride * (point + starts[number] if varies else starts[number])
                    value = self.get_var(rule, *cell, node["expression"])
                    store = L.Assign(self.backend.symbols.element_tensor[index], value)
                    (at_each_point if varies else once).append(store)
                bases = self._bases([part.tabledata for part in term.ma_data], weights, varies)
                self.products.append([starts[number], len(weights) if varies else 0, *bases])
        return [*once, L.ForRange(point, 0, len(weights), at_each_point)]

    def _bases(self, arguments: list[Any], weights: Array, varies: bool) -> list[int]:
        """The ``hdg_basis`` of the test and of the trial function, which for a load is 1."""
        places = [[a.offset, a.block_size, a.values.shape[3]] for a in arguments] + [[0, 1, 1]]
        values = [a.values.swapaxes(2, 3) for a in arguments] + [np.ones((1, 1, 1, 1))]
        test, trial = values[0] * weights, values[1] * np.ones_like(weights)
        if varies:
            return [*places[0], *self._tables.add(test), *places[1], *self._tables.add(trial)]
        integrals = np.einsum("...iq,...jq->...ij", test, trial)
        return [*places[0], *self._tables.add(integrals, True), *places[1], 0, 0, 0]


def _as_c(code: Any) -> str:
    try:
        from ffcx.codegeneration.C.formatter import Formatter
    except ImportError:  # Before FFCx 0.11.
        from ffcx.codegeneration.C.c_implementation import CFormatter

        return CFormatter(np.float64).c_format(code)
    return Formatter(np.float64)(code)


def _cell_types(ir: Any) -> list[tuple[Any, ...]]:
    """The cell types of an integral's rules. FFCx may file a custom facet rule under the cell's."""
    keys = ir.expression.integrand
    return list(dict.fromkeys(key[:1] if isinstance(key, tuple) else () for key in keys))


def build(form: ufl.Form, folder: Path) -> None:
    """Write ``kernels.so``, ``tables`` and ``integrals.json`` for a linear or bilinear form."""
    options = ffcx.get_options({**jit.FFCX_OPTIONS, "sum_factorization": False})
    tables, source, integrals = _Tables(), HEADER, []
    with jit.explained(), separate_rules(_ScalarGenerator):
        analysis = analyze_ufl_objects([form], options["scalar_type"])
        (data,) = analysis.form_data
        irs = compute_ir(analysis, {}, "hdg", options, False).integrals
        parts = [
            (ir, integral, cell)
            for ir, integral in zip(irs, data.integral_data, strict=True)
            for cell in _cell_types(ir)
        ]
        for number, (ir, integral, cell) in enumerate(parts):
            generator = _ScalarGenerator(ir, options, tables)
            source += FUNCTION.format(number=number, body=_as_c(generator.generate(*cell)))
            offsets = ir.expression.coefficient_offsets
            used = zip(data.reduced_coefficients, ir.enabled_coefficients, strict=True)
            integrals.append(
                {
                    "kind": integral.integral_type,
                    "tags": [
                        -1 if tag == "otherwise" else int(tag) for tag in integral.subdomain_id
                    ],
                    "coefficients": [
                        (form.coefficients().index(f), offsets[f]) for f, is_used in used if is_used
                    ],
                    "scalar_size": generator.scalar_size,
                    "products": sorted(generator.products, key=lambda p: p[TEST_TABLE]),
                }
            )
    sizes = [argument.ufl_element().dim for argument in form.arguments()]
    contents = {"sizes": sizes, "integrals": integrals}
    (folder / "integrals.json").write_text(json.dumps(contents, default=int))
    (folder / "tables").write_bytes(bytes(tables))
    (folder / "kernels.c").write_text(source)
    cache.compile_library([folder / "kernels.c"], folder / "kernels.so", cache.flags())
