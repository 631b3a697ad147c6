/* Static condensation, one cell at a time. It knows nothing of the equations.
 *
 * FFCx's kernels fill the cell's matrix, with the given traces t moved to the right:
 *
 *     [ A00  A01 | b0 - A01 t ]     n rows: cell unknowns
 *     [ A10  A11 | b1 - A11 t ]     m rows: traces, facet by facet
 *
 * Eliminating the first n columns leaves the Schur complement A11 - A10 inv(A00) A01 and its
 * right-hand side in the last m rows. Zeros are skipped, which is most of the work in HDG.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "interface.h"

enum { LANES = 8 }; /* rows are updated in aligned runs of this many entries */

/* The diagonal is the pivot unless that lets entries grow by more than 1e4. */
static const double MAX_GROWTH_SQUARED = 1e8;
/* A diagonal entry that has cancelled to this share of its terms is rounding noise. */
static const double CANCELLED = 1e-13;

typedef struct {
  int n, m;         /* m is 0 where no trace rows are wanted */
  int load;         /* the column of the right-hand side; n where no trace columns are wanted */
  int width;        /* of a row, a multiple of LANES */
  double* matrix;   /* n + m rows */
  double* diagonal; /* per cell row: the sum of the sizes of the terms in its diagonal entry */
  double* tensor;   /* a kernel's output */
  double* coefficients;
  double* coordinates;
  int* rows; /* the rows that a step changes */
  int* runs; /* the runs of columns that a step changes */
} workspace;

static double* row_of(const workspace* w, int i) { return w->matrix + (size_t)i * w->width; }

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
    double* restrict to = row_of(w, row == HDG_CELL ? position[i] : first_trace + i);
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
  memset(w->matrix, 0, (size_t)(w->n + w->m) * w->width * sizeof(double));
  add_block(s, w, cell, -1, HDG_CELL, HDG_CELL, NULL);
  add_block(s, w, cell, -1, HDG_CELL, HDG_LOAD, NULL);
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

static int is_finite(const workspace* w) {
  const size_t size = (size_t)(w->n + w->m) * w->width;
  int finite = 1;
  for (size_t i = 0; i < size; ++i) finite &= fabs(w->matrix[i]) < INFINITY;
  return finite;
}

/* List the rows below k that have an entry in column k. */
static int find_rows(const workspace* w, int k) {
  int count = 0;
  for (int i = k + 1; i < w->n + w->m; ++i) {
    w->rows[count] = i;
    count += row_of(w, i)[k] != 0;
  }
  return count;
}

/* Threshold pivoting on the matrix scaled to a unit diagonal, so that units do not matter. */
static int diagonal_is_safe(const workspace* w, int k, int count) {
  const double pivot = row_of(w, k)[k];
  if (!(fabs(pivot) > CANCELLED * w->diagonal[k])) return 0;
  const double limit = MAX_GROWTH_SQUARED * pivot * (pivot / w->diagonal[k]);
  for (int r = 0; r < count && w->rows[r] < w->n; ++r) {
    const double entry = row_of(w, w->rows[r])[k];
    if (entry * entry > limit * w->diagonal[w->rows[r]]) return 0;
  }
  return 1;
}

/* Scaled partial pivoting. Returns 0 if column k has no pivot. */
static int swap_in_best_row(workspace* w, int k) {
  int best = -1;
  double best_share = 0;
  for (int i = k; i < w->n; ++i) {
    const double* row = row_of(w, i);
    if (row[k] == 0 || (i == k && fabs(row[k]) <= CANCELLED * w->diagonal[k])) continue;
    double largest = 0;
    for (int j = k; j < w->n; ++j) largest = fabs(row[j]) > largest ? fabs(row[j]) : largest;
    if (fabs(row[k]) > best_share * largest) best = i, best_share = fabs(row[k]) / largest;
  }
  if (best < 0) return 0;
  if (best == k) return 1;
  double *upper = row_of(w, k), *lower = row_of(w, best);
  for (int j = 0; j < w->width; ++j) {
    const double kept = upper[j];
    upper[j] = lower[j];
    lower[j] = kept;
  }
  w->diagonal[best] = fabs(lower[best]);
  return 1;
}

static inline void subtract_run(double* restrict row, const double* restrict pivot_row,
                                double factor) {
  for (int j = 0; j < LANES; ++j) row[j] -= factor * pivot_row[j];
}

/* Entries left of the diagonal are left as rounding noise: nothing reads them. */
static int eliminate(workspace* w) {
  for (int i = 0; i < w->n; ++i) w->diagonal[i] = fabs(row_of(w, i)[i]);
  for (int k = 0; k < w->n; ++k) {
    int count = find_rows(w, k);
    if (!diagonal_is_safe(w, k, count)) {
      if (!swap_in_best_row(w, k)) return HDG_SINGULAR;
      count = find_rows(w, k);
    }
    const double* pivot_row = row_of(w, k);
    int runs = 0;
    for (int j = (k + 1) / LANES * LANES; j < w->width; j += LANES) {
      w->runs[runs] = j;
      runs += !is_zero(pivot_row + j, LANES);
    }
    const double inverse = 1 / pivot_row[k];
    for (int r = 0; r < count; ++r) {
      const int i = w->rows[r];
      double* row = row_of(w, i);
      const double factor = row[k] * inverse;
      if (i < w->n) w->diagonal[i] += fabs(factor * pivot_row[i]);
      for (int j = 0; j < runs; ++j) subtract_run(row + w->runs[j], pivot_row + w->runs[j], factor);
    }
  }
  return HDG_OK;
}

static void substitute_back(const hdg_system* s, workspace* w, double* solution) {
  double* restrict x = w->tensor;
  for (int i = 0; i < w->n; ++i) x[i] = row_of(w, i)[w->load];
  for (int k = w->n - 1; k >= 0; --k) {
    const double value = x[k] /= row_of(w, k)[k];
    for (int i = 0; i < k; ++i) x[i] -= row_of(w, i)[k] * value;
  }
  for (int i = 0; i < w->n; ++i) solution[i] += x[s->position[i]];
}

static void store_trace_rows(const hdg_system* s, const workspace* w, size_t cell, size_t entry,
                             const hdg_output* out) {
  for (int side = 0, i = 0; i < w->m; ++side) {
    size_t at = (size_t)s->facets[cell * s->sides + side] * s->facet_size;
    for (int local = 0; local < s->facet_size; ++local, ++i, ++at) {
      const double* row = row_of(w, w->n + i);
      if (out->load) out->load[at] += row[w->load];
      if (!out->schur) continue;
      memcpy(out->schur + (entry * w->m + i) * w->m, row + w->n, w->m * sizeof(double));
      if (!out->row_sums) continue;
      double sum = 0;
      for (int j = 0; j < w->m; ++j) sum += fabs(row[w->n + j]);
      out->row_sums[at] += sum;
    }
  }
}

static void* allocate(size_t count, size_t size) {
  const size_t line = LANES * sizeof(double);
  return aligned_alloc(line, (count * size / line + 1) * line);
}

int hdg_eliminate(const hdg_system* s, const int32_t* cells, int count, const double* traces,
                  const hdg_output* out, int32_t* failed_cell) {
  workspace w = {.n = s->cell_size, .m = out->schur || out->load ? s->sides * s->facet_size : 0};
  w.load = w.n + (out->schur ? w.m : 0);
  w.width = (w.load / LANES + 1) * LANES;
  const size_t largest = s->cell_size > s->facet_size ? s->cell_size : s->facet_size;
  void* buffers[] = {
      w.matrix = allocate((size_t)(w.n + w.m) * w.width, sizeof(double)),
      w.diagonal = allocate(w.n, sizeof(double)),
      w.tensor = allocate(largest * largest, sizeof(double)),
      w.coefficients = allocate(s->coefficient_size, sizeof(double)),
      w.coordinates = allocate(3 * s->x_nodes, sizeof(double)),
      w.rows = allocate(w.n + w.m, sizeof(int)),
      w.runs = allocate(w.width, sizeof(int)),
  };
  const int num_buffers = sizeof buffers / sizeof *buffers;

  int status = HDG_OK;
  for (int i = 0; i < num_buffers; ++i)
    if (!buffers[i]) status = HDG_NO_MEMORY;
  for (int entry = 0; entry < count && status == HDG_OK; ++entry) {
    const size_t cell = *failed_cell = cells[entry];
    assemble(s, &w, cell, traces);
    status = is_finite(&w) ? eliminate(&w) : HDG_NOT_FINITE;
    if (status != HDG_OK) break;
    store_trace_rows(s, &w, cell, entry, out);
    if (out->solution) substitute_back(s, &w, out->solution + cell * w.n);
  }
  for (int i = 0; i < num_buffers; ++i) free(buffers[i]);
  return status;
}
