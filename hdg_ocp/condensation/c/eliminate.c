/* Static condensation, one cell at a time. It knows nothing of the equations.
 *
 * FFCx's kernels fill the cell's matrix, with the given traces t moved to the right:
 *
 *     [ A00  A01 | b0 - A01 t ]     n rows: cell unknowns
 *     [ A10  A11 | b1 - A11 t ]     m rows: traces, facet by facet
 *
 * Eliminating the first n columns leaves the Schur complement A11 - A10 inv(A00) A01 and its
 * right-hand side in the last m rows.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "dense.h"
#include "interface.h"

typedef struct {
  int n, m;       /* m is 0 where no trace rows are wanted */
  int load;       /* the column of the right-hand side; n where no trace columns are wanted */
  dense matrix;   /* n + m rows */
  double* tensor; /* a kernel's output */
  double* coefficients;
  double* coordinates;
} workspace;

static int is_zero(const double* values, int count) {
  int nonzero = 0;
  for (int i = 0; i < count; ++i) nonzero |= values[i] != 0;
  return !nonzero;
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

/* Add the kernels of one block into `w->tensor`: those of one side, or all for side -1.
 * Returns whether there were any. */
static int tabulate(const hdg_system* s, workspace* w, size_t cell, int side, int row, int column,
                    size_t size) {
  int found = 0;
  for (int k = 0; k < s->num_kernels; ++k) {
    const hdg_kernel* kernel = &s->kernels[k];
    if (kernel->row != row || kernel->column != column) continue;
    const int first = side < 0 ? 0 : side;
    const int last = side < 0 && kernel->on_sides ? s->sides - 1 : first;
    for (int f = first; f <= last; ++f) {
      const size_t at = cell * s->sides + f;
      if (kernel->active && !kernel->active[kernel->on_sides ? at : cell]) continue;
      if (!found) memset(w->tensor, 0, size * sizeof(double));
      found = 1;
      if (kernel->num_coefficients)
        gather_coefficients(kernel, cell, s->facet_cells[s->facets[at]], w->coefficients);
      /* Kernels on two meshes read the permutation even on one side of a facet. */
      kernel->tabulate(w->tensor, w->coefficients, kernel->constants, w->coordinates, &f,
                       &s->permutations[at], NULL);
    }
  }
  return found;
}

/* Put one block into the matrix. `traces` are those of the side, or NULL if all are zero. */
static void add_block(const hdg_system* s, workspace* w, size_t cell, int side, int row, int column,
                      const double* traces) {
  const int keeps_traces = w->load > w->n;
  if (column == HDG_TRACE && !keeps_traces && !traces) return;
  const int height = row == HDG_CELL ? w->n : s->facet_size;
  const int width = column == HDG_CELL ? w->n : column == HDG_TRACE ? s->facet_size : 1;
  if (!tabulate(s, w, cell, side, row, column, (size_t)height * width)) return;

  const int first_trace = w->n + side * s->facet_size;
  const int32_t* restrict position = s->position;
  for (int i = 0; i < height; ++i) {
    const double* restrict from = w->tensor + (size_t)i * width;
    double* restrict to = row_of(&w->matrix, row == HDG_CELL ? position[i] : first_trace + i);
    if (column == HDG_CELL) {
      for (int j = 0; j < width; ++j) to[position[j]] = from[j];
    } else if (column == HDG_LOAD) {
      to[w->load] += from[0];
    } else {
      if (keeps_traces)
        for (int j = 0; j < width; ++j) to[first_trace + j] = from[j];
      if (traces) {
        double sum = 0;
        for (int j = 0; j < width; ++j) sum += from[j] * traces[j];
        to[w->load] -= sum;
      }
    }
  }
}

static void assemble(const hdg_system* s, workspace* w, size_t cell, const double* traces) {
  for (int i = 0; i < s->x_nodes; ++i)
    memcpy(w->coordinates + 3 * i, s->x + 3 * (size_t)s->x_dofmap[cell * s->x_nodes + i],
           3 * sizeof(double));
  memset(w->matrix.entries, 0, (size_t)w->matrix.height * w->matrix.width * sizeof(double));
  add_block(s, w, cell, -1, HDG_CELL, HDG_CELL, NULL);
  add_block(s, w, cell, -1, HDG_CELL, HDG_LOAD, NULL);
  for (int i = 0; i < w->n; ++i) {
    double* to = row_of(&w->matrix, s->position[i]);
    if (s->cell_load) to[w->load] += s->cell_load[cell * w->n + i];
    if (!s->terms || s->terms[cell] < 0) continue;
    const double* from = s->term_matrices + ((size_t)s->terms[cell] * w->n + i) * w->n;
    for (int j = 0; j < w->n; ++j) to[s->position[j]] += from[j];
  }
  for (int side = 0; side < s->sides; ++side) {
    const size_t facet = s->facets[cell * s->sides + side];
    const double* given = traces ? traces + facet * s->facet_size : NULL;
    if (given && is_zero(given, s->facet_size)) given = NULL;
    add_block(s, w, cell, side, HDG_CELL, HDG_TRACE, given);
    if (w->m)
      for (int column = HDG_CELL; column <= HDG_LOAD; ++column)
        add_block(s, w, cell, side, HDG_TRACE, column, given);
  }
}

static int store_solution(const hdg_system* s, workspace* w, double* solution) {
  dense_substitute(&w->matrix, w->load, w->tensor);
  for (int i = 0; i < w->n; ++i) solution[i] += w->tensor[s->position[i]];
  return all_finite(w->tensor, w->n);
}

static int store_trace_rows(const hdg_system* s, const workspace* w, size_t cell, size_t entry,
                            const hdg_output* out) {
  int finite = 1;
  for (int side = 0, i = 0; i < w->m; ++side) {
    size_t at = (size_t)s->facets[cell * s->sides + side] * s->facet_size;
    for (int local = 0; local < s->facet_size; ++local, ++i, ++at) {
      const double* row = row_of(&w->matrix, w->n + i);
      double sum = 0;
      if (out->schur) {
        double* restrict to = out->schur + (entry * w->m + i) * w->m;
#pragma omp simd reduction(+ : sum)
        for (int j = 0; j < w->m; ++j) sum += fabs(to[j] = row[w->n + j]);
      }
      if (out->row_sums) out->row_sums[at] += sum;
      if (out->load) out->load[at] += row[w->load];
      finite &= isfinite(sum + row[w->load]) != 0;
    }
  }
  return finite;
}

/* NaN and infinity spread to the results, so the matrix is searched only after a failure. */
static int solve_cell(const hdg_system* s, workspace* w, size_t cell, size_t entry,
                      const double* traces, const hdg_output* out) {
  dense* a = &w->matrix;
  assemble(s, w, cell, traces);
  if (!dense_eliminate(a))
    return all_finite(a->entries, (size_t)a->height * a->width) ? HDG_SINGULAR : HDG_NOT_FINITE;
  int finite = store_trace_rows(s, w, cell, entry, out);
  if (out->solution) finite &= store_solution(s, w, out->solution + cell * w->n);
  return finite ? HDG_OK : HDG_NOT_FINITE;
}

int hdg_eliminate(const hdg_system* s, const int32_t* cells, int count, const double* traces,
                  const hdg_output* out, int32_t* failed_cell) {
  workspace w = {.n = s->cell_size, .m = out->schur || out->load ? s->sides * s->facet_size : 0};
  w.load = w.n + (out->schur ? w.m : 0);
  const size_t largest = s->cell_size > s->facet_size ? s->cell_size : s->facet_size;
  w.tensor = dense_allocate(largest * largest, sizeof(double));
  w.coefficients = dense_allocate(s->coefficient_size, sizeof(double));
  w.coordinates = dense_allocate(3 * s->x_nodes, sizeof(double));
  const int has_matrix = dense_create(&w.matrix, w.n, w.n + w.m, w.load + 1);

  int status = has_matrix && w.tensor && w.coefficients && w.coordinates ? HDG_OK : HDG_NO_MEMORY;
  for (int entry = 0; entry < count && status == HDG_OK; ++entry)
    status = solve_cell(s, &w, *failed_cell = cells[entry], entry, traces, out);
  dense_free(&w.matrix);
  free(w.tensor);
  free(w.coefficients);
  free(w.coordinates);
  return status;
}
