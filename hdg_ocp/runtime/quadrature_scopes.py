"""A correction to FFCx 0.9 to 0.11, for integrals with several quadrature rules.

FFCx computes a value once, before all loops, if it is the same at all points of one rule. The
other rules then use it too. But with a one-point rule, that holds for every value. Here each rule
gets a block of C with its own variables.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ffcx.codegeneration.lnodes as L
from ffcx.codegeneration.integral_generator import IntegralGenerator


@contextmanager
def separate_rules(generator: Any = IntegralGenerator) -> Iterator[None]:
    """Within the block, a class of FFCx's generators shares no values between the rules."""
    constants_of = generator.generate_piecewise_partition
    loop_of = generator.generate_quadrature_loop

    def block_of(self: Any, *rule: Any) -> list[Any]:
        self.init_scopes()
        definitions, steps = constants_of(self, *rule)
        code = [*definitions, *steps, *loop_of(self, *rule)]
        # FFCx has no node for a bare block, so this is a loop of one turn.
        return [L.ForRange(L.Symbol("once", L.DataType.INT), 0, 1, code)]

    generator.generate_piecewise_partition = lambda self, *rule: []
    generator.generate_quadrature_loop = block_of
    try:
        yield
    finally:
        generator.generate_piecewise_partition = constants_of
        generator.generate_quadrature_loop = loop_of
