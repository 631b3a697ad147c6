"""The HDG forms of the state and adjoint equations. Subclass them to try a scheme of your own.

The symbols are those of Hu, Shen, Singler, Zhang and Zheng (arXiv:1801.00082), with a diffusion
kappa and a reaction sigma added: q = -kappa grad y and p = -kappa grad z.
"""

import ufl
from ufl import div, dot, grad
from ufl.core.expr import Expr

from hdg_ocp.condensation.layout import Unknown
from hdg_ocp.mesh.domain import Where
from hdg_ocp.mesh.interfaces import picks_only_interior_facets, sides_out_of
from hdg_ocp.mesh.measures import Measures
from hdg_ocp.problem.equation import across, inverse_times
from hdg_ocp.problem.fields import Fields
from hdg_ocp.problem.resolved import ResolvedProblem


class HDGForms:
    """The operators B1 and B2, as functions of fields and test functions.

    Override ``state`` alone, and the solver derives its exact discrete adjoint, for nonlinear
    terms too. Override ``adjoint`` as well, and both are used as written. The solver adds the
    source, the control and the misfit, and fixes the traces on Dirichlet facets. It also puts the
    state into data that hold it, each side's own trace at a contact, and the cylindrical measure
    and divergence into an axisymmetric problem.

    Attributes:
        mesh: The DOLFINx mesh.
        degree: The degree k of all fields.
        kappa, beta, sigma: The diffusion, the velocity and the reaction.
        robin: The coefficient and the measure of each Robin condition.
        n: The outward normal of a cell.
        length: The longest side of the domain's bounding box.
        dx: All cells.
        ds: The boundaries of all cells, so each interior facet twice.
    """

    def __init__(
        self,
        coefficients: ResolvedProblem,
        measures: Measures,
        degree: int,
        tau: Expr | None = None,
        tau_2: Expr | None = None,
    ) -> None:
        self._coefficients, self._measures = coefficients, measures
        self._given_tau_1, self._given_tau_2 = tau, tau_2
        self.mesh, self.degree = coefficients.domain.mesh, degree
        self.kappa = coefficients.diffusion
        self.beta = coefficients.velocity
        self.sigma = coefficients.reaction
        robin = coefficients.boundary.robin
        self.robin = [(piece.value, measures.over(piece.region)) for piece in robin]
        self.n = ufl.FacetNormal(self.mesh)
        self.length = coefficients.length
        self.dx, self.ds = measures.dx, measures.ds

    def dx_on(self, on: Where) -> ufl.Measure:
        """The measure of some cells."""
        return self._measures.over(self._coefficients.region(on, "dx_on", on_boundary=False))

    def ds_on(self, on: Where, out_of: Where = None) -> ufl.Measure:
        """The measure of some facets of the domain's boundary, or else of interior ones.

        An interior facet counts from both sides, or only from the side of the cells ``out_of``.
        """
        problem = self._coefficients
        if out_of is None and not picks_only_interior_facets(problem.domain, on, "ds_on"):
            return self._measures.over(problem.region(on, "ds_on", on_boundary=True))
        facets = problem.interface(on, "ds_on")
        if out_of is None:
            return self._measures.over(facets)
        return self._measures.over_sides(sides_out_of(problem.domain, facets.mask, out_of, "ds_on"))

    def unknowns(self) -> dict[str, Unknown]:
        """The fields q, y and y_hat, all of degree k. The adjoint has the same."""
        k, d = self.degree, self.mesh.topology.dim
        return {
            "flux": Unknown(k, (d,), is_auxiliary=True),
            "value": Unknown(k),
            "trace": Unknown(k, on_facets=True),
        }

    def tau_1(self) -> Expr:
        """The state's stabilisation. The upwind default meets (A3) for every velocity."""
        if self._given_tau_1 is not None:
            return self._given_tau_1
        return across(self.kappa, self.n) / self.length + ufl.max_value(dot(self.beta, self.n), 0)

    def tau_2(self) -> Expr:
        """The adjoint's stabilisation. The default is (A2), which makes B2 the adjoint of B1."""
        if self._given_tau_2 is not None:
            return self._given_tau_2
        return self.tau_1() - dot(self.beta, self.n)

    def state(self, fields: Fields, tests: Fields) -> ufl.Form:
        """B1(q, y, y_hat; r, w, mu).

        Convection is the paper's, integrated by parts once more, and without its term
        <beta.n y_hat, mu>, which cancels between neighbours. Written so, it also holds for a
        velocity with divergence or jumps, and on Neumann facets.
        """
        q, y, y_hat = fields
        r, w, mu = tests
        beta, n, dx, ds = self.beta, self.n, self.dx, self.ds

        q_hat_n = dot(q, n) + self.tau_1() * (y - y_hat)

        form = dot(inverse_times(self.kappa, q), r) * dx
        form -= y * div(r) * dx
        form += y_hat * dot(r, n) * ds
        form -= dot(q, grad(w)) * dx
        form += q_hat_n * (w - mu) * ds
        form += dot(beta, grad(y)) * w * dx
        form += dot(beta, n) * (y_hat - y) * w * ds
        form += self.sigma * y * w * dx
        for alpha, ds_robin in self.robin:
            form += alpha * y_hat * mu * ds_robin
        return form

    def adjoint(self, fields: Fields, tests: Fields, state: Fields) -> ufl.Form:
        """B2(p, z, z_hat; r, w, mu), which for a nonlinear equation may depend on the ``state``.

        On a Neumann facet, the term in mu gives kappa dz/dn + beta.n z = 0.
        """
        p, z, z_hat = fields
        r, w, mu = tests
        beta, n, dx, ds = self.beta, self.n, self.dx, self.ds

        p_hat_n = dot(p, n) + self.tau_2() * (z - z_hat)

        form = dot(inverse_times(self.kappa, p), r) * dx
        form -= z * div(r) * dx
        form += z_hat * dot(r, n) * ds
        form -= dot(p, grad(w)) * dx
        form += p_hat_n * (w - mu) * ds
        form += dot(beta * z, grad(w)) * dx
        form -= dot(beta, n) * z_hat * (w - mu) * ds
        form += self.sigma * z * w * dx
        for alpha, ds_robin in self.robin:
            form += alpha * z_hat * mu * ds_robin
        return form
