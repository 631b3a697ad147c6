/* A kernel gives the scalars that multiply the basis functions in an integrand, cell by cell.
 * The products with the basis functions, which are most of the work, are taken here for all lanes.
 */

#include "assemble.h"

#include <string.h>

void gather_coordinates(const hdg_system* s, batch* b) {
  double* to = b->coordinates;
  for (int l = 0; l < LANES; ++l)
    for (int i = 0; i < s->x_nodes; ++i, to += 3)
      memcpy(to, s->x + 3 * (size_t)s->x_dofmap[b->cells[l] * s->x_nodes + i], 3 * sizeof(double));
}

static void gather_coefficients(const hdg_kernel* kernel, size_t cell, size_t facet_cell,
                                double* packed) {
  for (int c = 0; c < kernel->num_coefficients; ++c) {
    const hdg_coefficient* f = &kernel->coefficients[c];
    const int32_t* dofs = f->dofmap + (f->on_facets ? facet_cell : cell) * f->nodes;
    double* to = packed + f->offset;
    for (int i = 0; i < f->nodes; ++i)
      for (int j = 0; j < f->block_size; ++j)
        *to++ = f->values[(size_t)dofs[i] * f->block_size + j];
  }
}

/* Set the scalars, to zero where the kernel is not active. Returns whether it is anywhere. */
static int evaluate(const hdg_system* s, const hdg_kernel* kernel, batch* b, int side) {
  int found = 0;
  for (int l = 0; l < LANES; ++l) {
    const size_t cell = b->cells[l], at = cell * s->sides + side;
    if (kernel->active && !kernel->active[kernel->on_sides ? at : cell]) continue;
    if (kernel->active && !found) memset(b->scalars, 0, kernel->scalar_size * sizeof(lanes));
    found = 1;
    if (kernel->num_coefficients)
      gather_coefficients(kernel, cell, s->facet_cells[s->facets[at]], b->coefficients);
    kernel->evaluate((double*)b->scalars + l, LANES, b->coefficients, kernel->constants,
                     b->coordinates + 3 * l * s->x_nodes, &side, &s->permutations[at]);
  }
  return found;
}

/* The rows of a basis in each lane, which may each see the side in another orientation. */
static void spread(const hdg_system* s, const hdg_kernel* kernel, const batch* b, int side,
                   const hdg_basis* basis, int size, lanes* restrict to) {
  const double* table = kernel->tables + basis->table + side * basis->per_side;
  if (!basis->per_permutation) {
    for (int e = 0; e < size; ++e) to[e] = (lanes){0} + table[e];
    return;
  }
  for (int l = 0; l < LANES; ++l) {
    const double* turned =
        table + s->permutations[b->cells[l] * s->sides + side] * basis->per_permutation;
    for (int e = 0; e < size; ++e) to[e][l] = turned[e];
  }
}

/* Keep those of the spread integrals that are not zero, as many are on a side. */
static int drop_zeros(batch* b, int height, int width) {
  int count = 0;
  for (int i = 0; i < height; ++i)
    for (int j = 0; j < width; ++j) {
      b->test[count] = b->test[i * width + j];
      b->nonzeros[count] = (place){i, j};
      count += any_nonzero(b->test + count, 1, 1);
    }
  return count;
}

static void locate(const hdg_system* s, int kind, int side, const hdg_basis* basis, int32_t* to) {
  const int first = basis->first + (kind == HDG_TRACE ? s->cell_size + side * s->facet_size : 0);
  for (int i = 0; i < basis->count; ++i)
    to[i] = kind == HDG_LOAD ? 0 : s->position[first + i * basis->step];
}

static void add_multiple(const batch* b, int count, lanes scalar, const submatrix to) {
  const place* nonzeros = b->nonzeros;
  const lanes* integrals = b->test;
  for (int e = 0; e < count; ++e)
    to.entries[to.rows[nonzeros[e].i] * to.stride + to.columns[nonzeros[e].j]] +=
        scalar * integrals[e];
}

/* Products with the same test table follow each other, so it is spread once for them all. */
static void add_products(const hdg_system* s, const hdg_kernel* kernel, batch* b, int side,
                         submatrix to) {
  int nonzeros = 0;
  for (const hdg_product* p = kernel->products; p < kernel->products + kernel->num_products; ++p) {
    to.height = p->test.count, to.width = p->trial.count;
    locate(s, kernel->row, side, &p->test, b->rows);
    locate(s, kernel->column, side, &p->trial, b->columns);
    if (p == kernel->products || p->test.table != p[-1].test.table) {
      spread(s, kernel, b, side, &p->test, to.height * (p->points ? p->points : to.width), b->test);
      if (!p->points) nonzeros = drop_zeros(b, to.height, to.width);
    }
    const lanes* scalars = b->scalars + p->scalars;
    if (!p->points) {
      add_multiple(b, nonzeros, *scalars, to);
      continue;
    }
    spread(s, kernel, b, side, &p->trial, to.width * p->points, b->trial);
    for (lanes* row = b->trial; row < b->trial + to.width * p->points; row += p->points)
      for (int q = 0; q < p->points; ++q) row[q] *= -scalars[q];
    subtract_product(to, b->test, b->trial, p->points);
  }
}

int add_kernel(const hdg_system* s, const hdg_kernel* kernel, batch* b, lanes* to, size_t stride) {
  for (int side = 0; side < (kernel->on_sides ? s->sides : 1); ++side) {
    if (!evaluate(s, kernel, b, side)) continue;
    const int failed = lane_not_finite(b->scalars, kernel->scalar_size);
    if (failed >= 0) return failed;
    add_products(s, kernel, b, side, (submatrix){to, stride, b->rows, b->columns, 0, 0});
  }
  return -1;
}
