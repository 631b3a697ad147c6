/* Blocked Gaussian elimination with threshold pivoting, which skips zeros.
 *
 * The columns are taken in panels of LANES. A panel is copied out, without its zero rows, and
 * factorised there; its multipliers then update the matrix in one sweep. In HDG most rows of most
 * panels are zero, which makes this several times faster than LAPACK.
 */

#include "dense.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The diagonal is the pivot unless that lets entries grow by more than 1e4. */
static const double MAX_GROWTH_SQUARED = 1e8;
/* A diagonal entry that has cancelled to this share of its terms is rounding noise. */
static const double CANCELLED = 1e-13;

void* dense_allocate(size_t count, size_t size) {
  return aligned_alloc(sizeof(run), (count * size / sizeof(run) + 1) * sizeof(run));
}

int dense_create(dense* a, int n, int height, int columns) {
  *a = (dense){.n = n, .height = height, .width = (columns + LANES - 1) / LANES * LANES};
  a->stride = (height / LANES + 1) * LANES;
  a->entries = dense_allocate((size_t)height * a->width, sizeof(double));
  a->diagonal = dense_allocate(n, sizeof(double));
  a->panel = dense_allocate((size_t)LANES * a->stride, sizeof(double));
  a->rows = dense_allocate(a->stride, sizeof(int));
  if (a->panel) memset(a->panel, 0, (size_t)LANES * a->stride * sizeof(double));
  return a->entries && a->diagonal && a->panel && a->rows;
}

void dense_free(dense* a) {
  free(a->entries);
  free(a->diagonal);
  free(a->panel);
  free(a->rows);
}

int all_finite(const double* values, size_t count) {
  long finite = 1;
  for (size_t i = 0; i < count; ++i) finite &= fabs(values[i]) < INFINITY;
  return finite;
}

static inline int is_zero(const double* values) {
  unsigned long long bits[LANES], any = 0;
  memcpy(bits, values, sizeof bits);
  for (int j = 0; j < LANES; ++j) any |= bits[j];
  return any << 1 == 0; /* All but the sign. */
}

static double* column_of(const dense* a, int c) { return a->panel + (size_t)c * a->stride; }

/* Copy out the pivots' rows, then the other rows that have an entry. Returns their number. */
static int gather_panel(dense* a, int first, int pivots) {
  int count = 0;
  for (int i = first; i < a->height; ++i) {
    a->rows[count] = i;
    count += (i < first + pivots) | !is_zero(row_of(a, i) + first);
  }
  for (int r = 0; r < count; ++r) {
    const double* from = row_of(a, a->rows[r]) + first;
    for (int c = 0; c < LANES; ++c) column_of(a, c)[r] = from[c];
  }
  for (int c = 0; c < LANES; ++c)
    for (int r = count; r % LANES; ++r) column_of(a, c)[r] = 0;
  return count;
}

/* Threshold pivoting on the matrix scaled to a unit diagonal, so that units do not matter. */
static int diagonal_is_safe(const dense* a, int c, int candidates) {
  const double* column = column_of(a, c);
  const double pivot = column[c], size = a->diagonal[a->rows[c]];
  const double limit = MAX_GROWTH_SQUARED * pivot * (pivot / size);
  int safe = fabs(pivot) > CANCELLED * size;
  for (int r = c + 1; r < candidates; ++r)
    safe &= !(column[r] * column[r] > limit * a->diagonal[a->rows[r]]);
  return safe;
}

static void swap(double* x, double* y) {
  const double kept = *x;
  *x = *y;
  *y = kept;
}

/* Scaled partial pivoting. Returns 0 if the panel's column c has no pivot. */
static int swap_in_best_row(dense* a, int c, int candidates) {
  int best = -1;
  double best_share = 0;
  for (int r = c; r < candidates; ++r) {
    const double *row = row_of(a, a->rows[r]), size = fabs(column_of(a, c)[r]);
    if (r == c && size <= CANCELLED * a->diagonal[a->rows[c]]) continue;
    double largest = size;
    for (int j = a->rows[0]; j < a->n; ++j) largest = fmax(largest, fabs(row[j]));
    if (size > best_share * largest) best = r, best_share = size / largest;
  }
  if (best <= c) return best == c;
  const int i = a->rows[best];
  for (int j = 0; j < a->width; ++j) swap(row_of(a, a->rows[c]) + j, row_of(a, i) + j);
  for (int j = 0; j < LANES; ++j) swap(column_of(a, j) + c, column_of(a, j) + best);
  a->diagonal[i] = fabs(row_of(a, i)[i]);
  return 1;
}

/* Replace the panel by its multipliers, which are zero on and above the diagonal. */
static int factorise_panel(dense* a, int pivots, int candidates, int count) {
  static const double BELOW[2 * LANES] = {0, 0, 0, 0, 1, 1, 1, 1};
  const int runs = (count + LANES - 1) / LANES;
  for (int c = 0; c < pivots; ++c) {
    if (!diagonal_is_safe(a, c, candidates) && !swap_in_best_row(a, c, candidates)) return 0;
    run *multipliers = (run*)column_of(a, c), below;
    const double inverse = 1 / column_of(a, c)[c];
    memcpy(&below, BELOW + LANES - 1 - c, sizeof below);
    multipliers[0] *= below * inverse;
    for (int r = 1; r < runs; ++r) multipliers[r] *= inverse;
    for (int later = c + 1; later < pivots; ++later) {
      const double above = column_of(a, later)[c];
      if (above == 0) continue;
      a->diagonal[a->rows[later]] += fabs(above * column_of(a, c)[later]);
      for (int r = 0; r < runs; ++r) ((run*)column_of(a, later))[r] -= above * multipliers[r];
    }
  }
  for (int c = pivots; c < LANES; ++c) memset(column_of(a, c), 0, runs * sizeof(run));
  return 1;
}

/* Apply the multipliers to the run of columns that starts at j. */
static inline void update_run(const dense* a, int j, int pivots, int count) {
  const double* restrict multipliers = a->panel;
  const size_t stride = a->stride, width = a->width;
  double *entries = a->entries + j, *top = entries + a->rows[0] * width;
  int all_zero = 1;
  for (int c = 0; c < pivots; ++c) all_zero &= is_zero(top + c * width);
  if (all_zero) return;

  run upper[LANES];
#pragma GCC unroll 4
  for (int c = 0; c < LANES; ++c) {
    upper[c] = (run){0};
    if (c >= pivots) continue;
    upper[c] = *(run*)(top + c * width);
    for (int k = 0; k < c; ++k) upper[c] -= multipliers[k * stride + c] * upper[k];
    *(run*)(top + c * width) = upper[c];
  }
  for (int r = pivots; r < count; ++r) {
    run *to = (run*)(entries + a->rows[r] * width), sum = *to;
    for (int c = 0; c < LANES; ++c) sum -= multipliers[c * stride + r] * upper[c];
    *to = sum;
  }
}

int dense_eliminate(dense* a) {
  for (int i = 0; i < a->n; ++i) a->diagonal[i] = fabs(row_of(a, i)[i]);
  for (int first = 0; first < a->n; first += LANES) {
    const int pivots = a->n - first < LANES ? a->n - first : LANES;
    const int count = gather_panel(a, first, pivots);
    int candidates = pivots;
    while (candidates < count && a->rows[candidates] < a->n) ++candidates;
    if (!factorise_panel(a, pivots, candidates, count)) return 0;
    for (int j = first; j < a->width; j += LANES) update_run(a, j, pivots, count);
    for (int r = pivots; r < candidates; ++r) {
      double terms = 0;
      for (int c = 0; c < pivots; ++c)
        terms += fabs(column_of(a, c)[r] * row_of(a, first + c)[a->rows[r]]);
      a->diagonal[a->rows[r]] += terms;
    }
  }
  return 1;
}

void dense_substitute(const dense* a, int column, double* restrict x) {
  const int end = (a->n + LANES - 1) / LANES * LANES;
  memset(x, 0, end * sizeof(double));
  for (int i = a->n - 1; i >= 0; --i) {
    const double* row = row_of(a, i);
    const int next = i / LANES * LANES + LANES;
    run far = {0};
    for (int j = next; j < end; j += LANES) far += *(const run*)(row + j) * *(run*)(x + j);
    double sum = row[column];
    for (int j = 0; j < LANES; ++j) sum -= far[j];
    for (int j = (next < a->n ? next : a->n) - 1; j > i; --j) sum -= row[j] * x[j];
    x[i] = sum * (1 / row[i]);
  }
}
