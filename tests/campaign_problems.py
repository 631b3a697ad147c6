"""Seeded random problems of every kind, each of which can be stated in any units.

The problems of one *family* share their cell type, degree and kinds of term, and so their compiled
forms. All numbers differ between its members.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem
from problem_samples import unit

import hdg_ocp as hdg

FAMILY = 20
CONTROLS = (hdg.DistributedControl, hdg.FluxControl, hdg.DirichletControl)
SPACES = [("triangle", 1)] * 5 + [("triangle", 0), ("triangle", 2), ("quadrilateral", 1)]
SPACES += [("quadrilateral", 2), ("tetrahedron", 1), ("tetrahedron", 1), ("hexahedron", 1)]


@dataclass(frozen=True)
class Units:
    """What a length, a time, a state and a source of 1 become, and the state's offset."""

    length: float = 1
    time: float = 1
    state: float = 1
    source: float = 1
    offset: float = 0


def pick(random, choices):
    return choices[random.integers(len(choices))]


def decades(random, low, high, count=None):
    return 10 ** random.uniform(low, high, count)


class Drawn:
    """The problem with some number in the campaign of some seed, in units of 1."""

    def __init__(self, seed, number):
        self.name = f"seed {seed}, problem {number}"
        self._draw_kinds(np.random.default_rng([seed, number // FAMILY]))
        self._draw_model(np.random.default_rng([seed, number // FAMILY, 3]))
        self._draw_numbers(random := np.random.default_rng([seed, number, 1]))
        size = decades(random, -2, 3)
        self.units = Units(
            length=decades(random, -3, 1),
            time=decades(random, -2, 4),
            state=size,
            source=decades(random, -3, 9),
            offset=pick(random, [0, 293.15, 293.15, -1e4 * size]),
        )
        self.random, self.limits = random, None
        self._draw_samples(np.random.default_rng([seed, number, 2]))

    def _draw_samples(self, random):
        """In time, most sensors are sampled: at the ends, anywhere between, and with gaps."""
        self.sample_times = None
        if self.in_time and random.random() < 0.6:
            times = random.uniform(-0.1, 1.1, pick(random, [1, 4, 30]))
            self.sample_times = np.append(times.clip(0, 1), random.uniform(0.3, 1))
            self.gaps = random.choice([0, 0, 0, np.nan], (len(times) + 1, len(self.sensors)))
            self.gaps[-1, 0] = 0

    def _draw_kinds(self, random):
        self.cell, self.degree = pick(random, SPACES)
        self.dim = 3 if self.cell.endswith("hedron") else 2
        self.in_time = random.random() < 0.35
        self.law = pick(random, [None] * 6 + ["cubic", "radiation", "convection"])
        self.has_inlet = random.random() < 0.6
        kinds = random.choice(3, pick(random, [1, 1, 2]), replace=False, p=[0.5, 0.3, 0.2])
        self.controls = [
            {
                "kind": CONTROLS[kind],
                "has_shapes": random.random() < 0.45,
                "is_local": random.random() < 0.4,
                "bounds": pick(random, [(), (), ("lower",), ("upper",), ("lower", "upper")]),
                "is_sparse": random.random() < 0.25,
            }
            for kind in kinds
        ]
        targets = ["cells", "cells", "half", "wall", "points"] + ["final"] * self.in_time
        self.targets = list({pick(random, targets): 0 for _ in range(pick(random, [1, 1, 2]))})
        self.constraints = []
        if random.random() < (0.45 if self.in_time else 0.6):
            kinds = ["cells", "half", "facets", "budget", "mean", "square"]
            self.constraints = list(random.choice(kinds, pick(random, [1, 1, 2]), replace=False))
            if random.random() < 0.15:
                self.targets = []
        self.has_field_in_time = self.in_time and any(
            c["kind"] is CONTROLS[0] and not c["has_shapes"] for c in self.controls
        )
        if self.has_field_in_time and self.constraints:
            self.law = None

    def _draw_model(self, random):
        self.has_contact = random.random() < 0.25
        self.axisymmetric = random.random() < 0.5 and self.dim == 2 and not self.has_inlet
        self.axisymmetric &= self.degree > 0
        self.law_is_datum = random.random() < 0.6
        if self.law and self.law_is_datum and random.random() < 0.4:
            self.law = pick(
                random, ["conductivity", "capacity" if self.in_time else "conductivity"]
            )
        for control in self.controls:
            may_normalise = control["has_shapes"] and control["kind"] is not hdg.DirichletControl
            control["normalise"] = bool(may_normalise and random.random() < 0.4)

    def _draw_numbers(self, random):
        self.n = pick(random, [2, 4, 4, 6]) if self.dim == 2 and not self.in_time else 2
        self.gamma, self.diffusion = decades(random, -12, 0), decades(random, -2, 0.5)
        if self.has_field_in_time:
            # Below 1e-6, or 1e-3 with limits or a nonlinear law, a free field in the cells can take
            # thousands of sweeps (docs/time.md).
            self.gamma **= 0.25 if self.constraints or self.law else 0.5
        self.velocity = random.uniform(0, 1.5, self.dim) * pick(random, [0, 1, 1]) * self.has_inlet
        self.velocity[1:] = 0
        self.reaction, self.source = pick(random, [0, random.uniform(0, 2)]), random.normal(0, 0.3)
        self.transfer, self.ambient = decades(random, -1.5, 1), random.normal(0, 0.2)
        self.inlet, self.initial = random.normal(0, 0.2, 2)
        self.strength = decades(random, -1, 0.3)
        self.steps = pick(random, [2, 3, 5, [0, 0.1, 0.45, 1]])
        self.wave, self.height = random.uniform(0, 4, 4), random.normal(0, 1)
        self.level = pick(random, [0, 1, random.normal()])
        if random.random() < 0.1:
            self.height = self.level = 0
        self.sensors = random.uniform(0.05, 0.95, (random.integers(1, 5), self.dim))
        if random.random() < 0.4:
            self.sensors[0] = 0.5  # On a vertex.
        for control in self.controls:
            middle, width = random.normal(0, 0.5), decades(random, -0.5, 1.3)
            control |= {
                "centres": random.uniform(0, 1, (random.integers(1, 5), self.dim)),
                "lower": pick(random, [0, middle - width]),
                "sparsity": decades(random, -5, -1.5),
                "schedule": pick(random, ["linear", "linear", "constant"]),
                "weight": decades(random, -1, 1),
            }
            control["upper"] = control["lower"] + 2 * width
        self.sides = [pick(random, [(1,), (-1,), (-1, 1)]) for _ in self.constraints]
        self.margins = 10 ** random.uniform(-2.5, -0.7, len(self.constraints))
        for control in self.controls:
            may_have_rate = (
                self.in_time and control["has_shapes"] and control["schedule"] == "linear"
            )
            may_have_rate &= bool(self.constraints) or not self.has_field_in_time
            control["rate"] = pick(
                random, [None, decades(random, -0.5, 1.5)] if may_have_rate else [None]
            )
        self.resistance = pick(random, [0, *decades(random, -3, 2, 3)])
        self.times = (
            np.array(self.steps) if np.ndim(self.steps) else np.linspace(0, 1, self.steps + 1)
        )

    def __str__(self):
        controls = [
            f"{c['kind'].__name__}{' by shapes' * c['has_shapes']} {'/'.join(c['bounds'])}"
            + " sparse" * c["is_sparse"]
            + " rate" * bool(c["rate"])
            for c in self.controls
        ]
        return (
            f"{self.name}: {'in time' if self.in_time else 'steady'}, {self.cell}, degree "
            f"{self.degree}, n = {self.n}, {self.law or 'linear'}, gamma {self.gamma:.0e}, "
            f"{controls}, targets {self.targets}, constraints {[*map(str, self.constraints)]}"
            + ", contact" * self.has_contact
            + ", axisymmetric" * self.axisymmetric
        )

    def admissible(self):
        """For each control, values within its bounds, by time and shape. A field is uniform."""
        rows, values = len(self.times), []
        for control in self.controls:
            shape = (
                rows if self.in_time else 1,
                len(control["centres"]) if control["has_shapes"] else 1,
            )
            lower = control["lower"] if "lower" in control["bounds"] else None
            upper = control["upper"] if "upper" in control["bounds"] else None
            low = lower if lower is not None else min(-1, (upper or 0) - 1)
            values.append(
                self.random.uniform(low, upper if upper is not None else max(1, low + 1), shape)
            )
            if control["rate"]:
                steepest = abs(np.diff(values[-1], axis=0).T / np.diff(self.times)).max()
                values[-1] += (values[-1][0] - values[-1]) * max(1 - control["rate"] / steepest, 0)
        return values


class Stated:
    """A drawn problem in some units, with the options to solve it.

    Attributes:
        cost_unit, control_units: What a cost and each control of 1 become.
        constraint_units: The same for each constraint's quantity, with its offset.
    """

    def __init__(self, drawn, units):
        self.drawn, self.units = drawn, units
        length, size, source = units.length, units.state, units.source
        self.mesh = msh = unit(drawn.cell, drawn.n)
        msh.geometry.x[:] *= length
        self.volume = length ** (drawn.dim + drawn.axisymmetric)
        self.cost_unit = size**2 * self.volume * (units.time if drawn.in_time else 1)
        self.control_units, rate = [], source / size
        transfer = drawn.transfer * rate * length
        boundary = [hdg.Robin(transfer, ambient=self.state(drawn.ambient), on=self.wall(0, 1))]
        if drawn.has_contact:
            boundary.append(hdg.Contact(drawn.resistance / (rate * length), self.wall(0, 0.5)))
        if drawn.has_inlet:
            boundary.append(hdg.Dirichlet(self.state(drawn.inlet), on=self.wall(0, 0)))
        if any(control["kind"] is hdg.DirichletControl for control in drawn.controls):
            boundary.append(hdg.Dirichlet(self.state(0), on=self.wall(1, 1)))
        data = {
            "gamma": drawn.gamma / rate**2,
            "diffusion": drawn.diffusion * rate * length**2,
            "velocity": tuple(drawn.velocity * rate * length),
            "reaction": drawn.reaction * rate,
            "source": drawn.source * source + drawn.reaction * rate * units.offset,
            "boundary": boundary,
            "axisymmetric": drawn.axisymmetric,
            "control": [self._control(control) for control in drawn.controls],
            "target": [self._target(kind) for kind in drawn.targets] or None,
        }
        if drawn.in_time:
            data |= {"duration": units.time, "capacity": rate * units.time}
        self.options = {"degree": drawn.degree}
        if drawn.law and drawn.law_is_datum:
            data |= self._data_with_law(data)
        elif drawn.law:
            self.options["forms"] = self._forms_with_law()
        if drawn.in_time:
            self.problem = hdg.TransientProblem(msh, initial=self.state(drawn.initial), **data)
            steps = drawn.steps
            self.options["steps"] = units.time * np.array(steps) if np.ndim(steps) else steps
        else:
            self.problem = hdg.ControlProblem(msh, **data)

    def state(self, value):
        return self.units.offset + self.units.state * value

    def wall(self, axis, place):
        return lambda x: abs(x[axis] / self.units.length - place) < 1e-9

    def half(self, sign):
        return lambda x: sign * (x[0] / self.units.length - 0.5) > -1e-9

    def _control(self, control):
        units, kind, dim = self.units, control["kind"], self.drawn.dim
        on, field_unit, measure = {
            hdg.DistributedControl: (
                self.half(-1) if control["is_local"] else None,
                units.source,
                self.volume,
            ),
            hdg.FluxControl: (
                self.wall(1, 0),
                units.source * units.length,
                self.volume / units.length,
            ),
            hdg.DirichletControl: (self.wall(1, 1), units.state, self.volume / units.length),
        }[kind]
        own, shapes = field_unit, None
        if control["has_shapes"]:
            own, measure = units.source * self.volume, 1

            def bell(centre):
                def shape(x):
                    squares = ((x[:dim].T / units.length - centre) ** 2).sum(axis=1)
                    return field_unit / own * np.exp(-3 * squares)

                return shape

            shapes = [bell(centre) for centre in control["centres"]]
        self.control_units.append(own)
        density = units.state**2 * self.volume / measure
        return kind(
            on=on,
            shapes=shapes,
            weight=control["weight"] * density / own**2 * (units.source / units.state) ** 2,
            sparsity=control["sparsity"] * density / own if control["is_sparse"] else 0,
            schedule=control["schedule"],
            normalise=control["normalise"],
            rate=control["rate"] and control["rate"] * own / units.time,
            **{key: control[key] * own for key in control["bounds"]},
        )

    def _target(self, kind):
        drawn, units = self.drawn, self.units

        def wanted(x, t=0):
            phase = drawn.wave[:3] @ x / units.length + drawn.wave[3] * t / units.time
            return self.state(drawn.level + drawn.height * np.sin(phase))

        if kind == "points":
            points = units.length * drawn.sensors
            x = np.pad(points, ((0, 0), (0, 3 - drawn.dim))).T
            if drawn.sample_times is None:
                return hdg.PointTarget(points, wanted(x), self.volume)
            times = units.time * drawn.sample_times
            values, weight = wanted(x, times[:, None]) + drawn.gaps, self.cost_unit / units.state**2
            return hdg.PointTarget(points, values, weight / len(times), times=times)
        if kind == "wall":
            return hdg.BoundaryTarget(wanted, on=self.wall(0, 1), weight=units.length)
        if kind == "final":
            return hdg.FinalTarget(lambda x: wanted(x), weight=units.time)
        return hdg.Target(wanted, on=self.half(1) if kind == "half" else None)

    def constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def _law(self, y):
        """The loss in the cells or at the wall, or the factor on a coefficient, for a state."""
        drawn, units = self.drawn, self.units
        y = (y - self.constant(units.offset)) / self.constant(units.state)
        if drawn.law in ("conductivity", "capacity"):
            return 1 + self.constant(drawn.strength) * y**2 / (1 + y**2)
        if drawn.law == "cubic":
            return self.constant(drawn.strength * units.source) * y**3
        loss = (y**2 + 1e-2) ** 0.125 * y
        if drawn.law == "radiation":  # Odd, so that it has a state for every control.
            loss = (abs(y + 2) * (y + 2) ** 3 - 16) / 32
        return self.constant(drawn.strength * units.source * units.length) * loss

    def _data_with_law(self, data):
        law, (wall, *others) = self._law(hdg.state(self.mesh)), data["boundary"]
        if self.drawn.law == "cubic":
            return {"source": self.constant(data["source"]) - law}
        if key := {"conductivity": "diffusion", "capacity": "capacity"}.get(self.drawn.law):
            return {key: self.constant(data[key]) * law}
        value = self.constant(wall.coefficient * wall.ambient) - law
        return {"boundary": [hdg.Robin(wall.coefficient, value, wall.on), *others]}

    def _forms_with_law(self):
        in_cells, law, wall = self.drawn.law == "cubic", self._law, self.wall(0, 1)

        class Nonlinear(hdg.HDGForms):
            def state(self, fields, tests):
                form = super().state(fields, tests)
                if in_cells:
                    return form + law(fields.value) * tests.value * self.dx
                return form + law(fields.trace) * tests.trace * self.ds_on(wall)

        return Nonlinear

    def constraint(self, kind, lower, upper):
        """A constraint, for limits in units of 1, and the unit of its quantity."""
        units, scale, y = self.units, self.units.state, hdg.state(self.mesh)
        if kind in ("cells", "half", "facets"):
            on = {"cells": None, "half": self.half(1), "facets": self.wall(0, 1)}[kind]
            limits = (None if limit is None else self.state(limit) for limit in (lower, upper))
            return hdg.StateBounds(*limits, on=on), scale
        offset = 0
        if kind == "budget":
            scale = self.control_units[0] * (self.volume / units.length)
            if not self._first_is_value():
                scale = units.source * self.volume
        else:
            scale *= self.volume * (units.state if kind == "square" else 1)
            volume = self.volume * (np.pi if self.drawn.axisymmetric else 1)
            offset = units.offset * volume if kind == "mean" else 0
        limits = [None if limit is None else offset + scale * limit for limit in (lower, upper)]
        if kind == "budget":
            pairs = zip(self.problem.control, self.drawn.controls, strict=True)
            powers = [c for c, own in pairs if own["has_shapes"] or not c.sets_state]
            return hdg.Budget(*limits, control=0 if self._first_is_value() else powers), scale
        integrand = y if kind == "mean" else (y - fem.Constant(self.mesh, float(units.offset))) ** 2
        return hdg.IntegralBounds(ufl.as_ufl(integrand), *limits), scale

    def _first_is_value(self):
        first = self.drawn.controls[0]
        return first["kind"] is hdg.DirichletControl and not first["has_shapes"]

    def constrain(self, limits):
        """Give the problem its constraints, for a pair of limits for each."""
        pairs = [
            self.constraint(k, *own) for k, own in zip(self.drawn.constraints, limits, strict=True)
        ]
        self.constraint_units = [scale for _, scale in pairs]
        self.problem = replace(self.problem, constraints=[part for part, _ in pairs] or None)
