/* A kernel gives the scalars that multiply the basis functions in an integrand, cell by cell.
 * The products with the basis functions, which are most of the work, are taken here for all lanes.
 */

#include "assemble.h"

#include <string.h>

/* The lanes that see a side in one orientation: their `share` is 1, and that of the others 0. */
typedef struct {
  lanes share;
  int side, permutation;
} orientation;

/* Where a block lies in a matrix. */
typedef struct {
  lanes* entries;
  size_t stride;
  const int32_t *rows, *columns;
} block;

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

/* The different orientations of a side in the batch. Returns their number. */
static int find_orientations(const hdg_system* s, const batch* b, int side, orientation* found) {
  int count = 0;
  for (int l = 0; l < LANES; ++l) {
    const int permutation = s->permutations[b->cells[l] * s->sides + side];
    int i = 0;
    while (i < count && found[i].permutation != permutation) ++i;
    if (i == count) found[count++] = (orientation){.side = side, .permutation = permutation};
    found[i].share[l] = 1;
  }
  return count;
}

static const double* table_of(const hdg_kernel* kernel, hdg_basis basis, const orientation* o) {
  return kernel->tables + basis.table + o->side * basis.per_side +
         o->permutation * basis.per_permutation;
}

static void add_constant(const hdg_kernel* kernel, hdg_product p, const batch* b,
                         const orientation* o, block to) {
  const double* table = table_of(kernel, p.test, o);
  const lanes scalar = b->scalars[p.scalars] * o->share;
  for (int i = 0; i < p.test.count; ++i) {
    lanes* row = to.entries + to.rows[p.test.first + i * p.test.step] * to.stride;
    for (int j = 0; j < p.trial.count; ++j)
      row[to.columns[p.trial.first + j * p.trial.step]] += scalar * *table++;
  }
}

static void add_varying(const hdg_kernel* kernel, hdg_product p, const batch* b,
                        const orientation* o, block to) {
  enum { ROWS = 4 };
  const double *test = table_of(kernel, p.test, o), *trial = table_of(kernel, p.trial, o);
  const lanes *scalars = b->scalars + p.scalars, share = o->share;
  lanes* weighted = b->weighted;
  for (int j = 0; j < p.trial.count; ++j) {
    lanes* column = to.entries + to.columns[p.trial.first + j * p.trial.step];
    for (int q = 0; q < p.points; ++q) weighted[q] = scalars[q] * share * trial[j * p.points + q];
    for (int i = 0; i < p.test.count; i += ROWS) {
      lanes sums[ROWS] = {0};
      for (int q = 0; q < p.points; ++q)
        for (int r = 0; r < ROWS; ++r)
          sums[r] += weighted[q] * test[smaller(i + r, p.test.count - 1) * p.points + q];
      for (int r = 0; r < ROWS; ++r)
        if (i + r < p.test.count)
          column[to.rows[p.test.first + (i + r) * p.test.step] * to.stride] += sums[r];
    }
  }
}

static const int32_t* positions(const hdg_system* s, int kind, int side) {
  static const int32_t only_column = 0;
  if (kind == HDG_LOAD) return &only_column;
  return s->position + (kind == HDG_TRACE ? s->cell_size + side * s->facet_size : 0);
}

int add_kernel(const hdg_system* s, const hdg_kernel* kernel, batch* b, lanes* to, size_t stride) {
  for (int side = 0; side < (kernel->on_sides ? s->sides : 1); ++side) {
    if (!evaluate(s, kernel, b, side)) continue;
    const int failed = lane_not_finite(b->scalars, kernel->scalar_size);
    if (failed >= 0) return failed;

    const block place = {to, stride, positions(s, kernel->row, side),
                         positions(s, kernel->column, side)};
    orientation each[LANES], all = {.share = (lanes){0} + 1, .side = side};
    const int count = find_orientations(s, b, side, each);
    for (int k = 0; k < kernel->num_products; ++k) {
      const hdg_product p = kernel->products[k];
      const int turns = p.test.per_permutation || p.trial.per_permutation;
      for (int i = 0; i < (turns ? count : 1); ++i)
        (p.points ? add_varying : add_constant)(kernel, p, b, turns ? &each[i] : &all, place);
    }
  }
  return -1;
}
