"""Solving one linear system with PETSc, judged by its true residual."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from hdg_ocp.errors import ConvergenceError
from hdg_ocp.linalg.failures import explain, more_room
from hdg_ocp.linalg.methods import KRYLOV, Method, merged
from hdg_ocp.linalg.options import Options, applied, warn_of_unused
from hdg_ocp.runtime.arrays import Array
from hdg_ocp.runtime.parallel import log, norm
from hdg_ocp.runtime.timing import Timer

# A residual of this size, relative to the solution, is all that double precision can give.
ROUNDING = 4 * np.finfo(float).eps
# A singular system also reaches that level, with a huge solution and a residual larger than this.
WORST_ACCEPTED = 1e-7
# PETSc minimises the plain residual, so the weighted one may need more rounds. Each aims below the
# tolerance by one of these factors: the last ones reach rows that large rows hide, as at a jump.
MARGINS = (2, 2, 1e3, 1e6, 1e9)
# How often MUMPS may try, each time with four times the spare room.
FACTORISATIONS = 4

_REASONS = {n: name for name, n in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


@dataclass
class Outcome:
    """How a linear solve went."""

    method: str
    iterations: int = 0
    residual: float = 0.0


class LinearSolver:
    """A ``KSP`` for a matrix, kept until the matrix changes.

    Each row of the residual is divided by the row's size, so that it has the units of the
    solution, and so that a region of small diffusion counts as much as any other.

    Args:
        comm: The communicator.
        method: The preconditioner.
        options: The user's PETSc options.
        timer: Takes the times.
        may_fall_back: Whether to try the direct method when the iteration fails.
        prefix: The prefix of the ``KSP``'s options.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        method: Method,
        options: Options,
        timer: Timer,
        may_fall_back: bool = False,
        prefix: str = "",
    ) -> None:
        self.method = method
        self._comm, self._options, self._timer, self._prefix = comm, options, timer, prefix
        self._may_fall_back, self._has_checked_options = may_fall_back, False
        self._ksp: PETSc.KSP | None = None
        self._fallback: LinearSolver | None = None

    def release(self) -> None:
        """Free the preconditioner, as before the matrix changes."""
        if self._ksp is not None:
            self._ksp.destroy()
        if self._fallback is not None:
            self._fallback.release()
        self._ksp = self._fallback = None
        self.method.release()

    def solve(
        self, matrix: PETSc.Mat, row_sizes: Array, load: Array, guess: Array | None, rtol: float
    ) -> tuple[Array, Outcome]:
        """The owned entries of the solution, or a ``ConvergenceError``."""
        outcome = Outcome(self.method.name)
        if self._fallback is None:
            try:
                with self._configured():
                    return self._solve(matrix, row_sizes, load, guess, rtol, outcome), outcome
            except ConvergenceError as error:
                if not self._may_fall_back:
                    raise
                cause = str(error).partition(". ")[0]
                log(self._comm, f"{cause}. Falling back to the direct method.", logging.WARNING)
                self._fallback = LinearSolver(
                    self._comm, Method(), {}, self._timer, prefix="fallback_"
                )
        solution, direct = self._fallback.solve(matrix, row_sizes, load, None, rtol)
        direct.iterations += outcome.iterations
        return solution, direct

    @contextmanager
    def _configured(self) -> Iterator[None]:
        """Put the options in force. A failure leaves no half-built ``KSP`` behind."""
        try:
            with applied(merged(self.method.options(), self._options), self._prefix):
                yield
                if self._ksp is not None and not self._has_checked_options:
                    self._has_checked_options = True
                    # `auto` may have chosen the direct method, which needs no limit on iterations.
                    names = [name for name in self._options if name not in KRYLOV]
                    warn_of_unused(self._comm, names, self.method.name)
        except BaseException as error:
            self.release()
            if isinstance(error, PETSc.Error):
                raise explain(error, self.method.name) from None
            raise

    def _set_up(self, matrix: PETSc.Mat) -> PETSc.KSP:
        attempts = 0
        while self._ksp is None:
            with self._timer.phase("precondition"):
                self._ksp = ksp = PETSc.KSP().create(self._comm)
                ksp.setOptionsPrefix(self._prefix or None)
                ksp.setTolerances(atol=0)
                ksp.setFromOptions()
                ksp.setMonitor(_Progress(self._comm))
                self.method.attach(ksp, matrix)
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
            attempts += 1
            may_retry = attempts < FACTORISATIONS
            for name, room in more_room(
                self._comm, ksp.getPC(), self.method.name, may_retry
            ).items():
                log(self._comm, f"MUMPS ran out of room, and tries again with {name} = {room}")
                PETSc.Options()[name] = room
                self.release()
        return self._ksp

    def _solve(
        self,
        matrix: PETSc.Mat,
        row_sizes: Array,
        load: Array,
        guess: Array | None,
        rtol: float,
        outcome: Outcome,
    ) -> Array:
        comm, reference = self._comm, norm(self._comm, load / row_sizes)
        solution = np.zeros_like(load)
        if reference == 0:
            return solution
        rtol = PETSc.Options().getReal(self._prefix + "ksp_rtol", rtol)
        ksp = self._set_up(matrix)
        x, r = matrix.createVecs()
        self.method.owned += [x, r]

        def measure(candidate: Array) -> float:
            """Leave the residual in r, and return its relative size."""
            x.array[:] = candidate
            matrix.mult(x, r)
            np.subtract(load, r.array_r, out=r.array)
            return norm(comm, r.array_r / row_sizes) / reference

        with self._timer.phase("solve"):
            if guess is not None and (residual := measure(guess)) < 1:
                solution[:] = guess
            else:
                residual, r.array[:] = 1.0, load
            for rounds in range(len(MARGINS) + 1):
                attainable = min(ROUNDING * norm(comm, solution) / reference, WORST_ACCEPTED)
                tolerance = max(rtol, attainable)
                failed = rounds > 0 and (ksp.getConvergedReason() < 0 or not residual < 1)
                if residual <= tolerance or failed or rounds == len(MARGINS):
                    break
                ksp.setTolerances(rtol=max(tolerance / residual / MARGINS[rounds], ROUNDING))
                ksp.solve(r, x)
                outcome.iterations += ksp.getIterationNumber()
                solution += x.array_r
                residual = measure(solution)
        for _ in (x, r):
            self.method.owned.pop().destroy()
        if not residual <= tolerance:
            raise ConvergenceError(self._advice(ksp, outcome.iterations, residual, rtol))
        outcome.residual = residual
        return solution

    def _advice(self, ksp: PETSc.KSP, iterations: int, residual: float, rtol: float) -> str:
        cures = "Check that the problem has one solution"
        if self.method.name != "direct":
            cures = 'Try method="direct", a larger ksp_max_it in petsc_options, or the default tau'
        return (
            f"The method {self.method.name} stopped after {iterations} iterations with a true "
            f"relative residual of {residual:.1e}, not {rtol:.1e} "
            f"(PETSc: {_REASONS.get(ksp.getConvergedReason())}). {cures}, and review any PETSc "
            "options that you gave. A larger rtol accepts a less accurate answer."
        )


class _Progress:
    """Logs the residuals of a solve: all for debugging, and one every two seconds otherwise."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._last, self._first = comm, 0.0, 1.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        now, level = time.perf_counter(), logging.DEBUG
        if iteration == 0:
            self._last, self._first = now, residual or 1.0
        elif now - self._last > 2:
            self._last, level = now, logging.INFO
        log(self._comm, f"iteration {iteration}: residual {residual / self._first:.1e}", level)
