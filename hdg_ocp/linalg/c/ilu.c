/* Block ILU(0) in single precision, for a matrix that is a sum of cell matrices.
 *
 * Blocks are stored by column. Those of L come first, row by row; then those of U from the last
 * row up, each row ending in its diagonal block. So a solve reads them once, from start to end.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "interface.h"

/* A run may reach past the end of a column. What it finds there is never stored. */
typedef float run __attribute__((vector_size(HDG_ILU_RUN * sizeof(float)), aligned(4), may_alias));

/* Smaller values become zero: arithmetic near underflow is very slow on some processors. */
static const float NEGLIGIBLE = 1e-25f;

/* On unstructured tetrahedra, plain ILU(0) amplifies some errors so much that multigrid fails. So a
 * pivot grows by a share of the fill that its row drops, as far as
 * that fill exceeds a harmless share of the pivot. Both numbers are found by experiment. */
static const float COMPENSATED = 0.6f, HARMLESS = 0.3f;

static int upper_part(const hdg_ilu* f, int row) { return 2 * f->rows - 1 - row; }

static float* block_at(const hdg_ilu* f, size_t k) { return f->blocks + k * f->size * f->size; }

/* NULL if the pattern has no such block. */
static float* find_block(const hdg_ilu* f, int row, int column) {
  const int part = column < row ? row : upper_part(f, row);
  for (int k = f->starts[part]; k < f->starts[part + 1]; ++k)
    if (f->columns[k] == column) return block_at(f, k);
  return NULL;
}

void hdg_ilu_add(const hdg_ilu* f, const int32_t* rows, int cells, int sides,
                 const double* matrices, double scale) {
  const size_t b = f->size, m = sides * b;
  for (int cell = 0; cell < cells; ++cell, rows += sides, matrices += m * m)
    for (int r = 0; r < sides; ++r)
      for (int c = 0; c < sides; ++c) {
        if (rows[r] < 0 || rows[c] < 0) continue;
        float* block = find_block(f, rows[r], rows[c]);
        const double* from = matrices + r * b * m + c * b;
        for (size_t j = 0; j < b; ++j)
          for (size_t i = 0; i < b; ++i) block[j * b + i] += (float)(scale * from[i * m + j]);
      }
}

/* y = start + sign * (the sum of `count` blocks, each times its column's part of x).
 * Without `columns`, x is that part. Of all that is read, y may overlap only `start`. */
static inline void multiply(const float* blocks, const int32_t* columns, int count, size_t b,
                            const float* x, float sign, const float* start, float* y) {
  for (size_t top = 0; top < b; top += HDG_ILU_RUN) {
    run sum = {0};
    for (int k = 0; k < count; ++k) {
      const float *block = blocks + k * b * b + top, *part = columns ? x + columns[k] * b : x;
      run product = {0};
      for (size_t j = 0; j < b; ++j) product += *(const run*)(block + j * b) * part[j];
      sum += product;
    }
    for (size_t i = top; i < b && i < top + HDG_ILU_RUN; ++i) {
      const float value = sign * sum[i - top] + (start ? start[i] : 0);
      y[i] = fabsf(value) < NEGLIGIBLE ? 0 : value;
    }
  }
}

/* Gauss-Jordan with partial pivoting. Returns 0 for a singular block. */
static inline int invert(float* block, size_t b, double* work) {
  const size_t width = 2 * b;
  for (size_t i = 0; i < b; ++i)
    for (size_t j = 0; j < b; ++j)
      work[i * width + j] = block[i * b + j], work[i * width + b + j] = i == j;
  for (size_t k = 0; k < b; ++k) {
    size_t best = k;
    for (size_t i = k + 1; i < b; ++i)
      if (fabs(work[i * width + k]) > fabs(work[best * width + k])) best = i;
    const double inverse = 1 / work[best * width + k];
    if (!isfinite(inverse)) return 0;
    double* restrict pivot_row = work + b * width;
    for (size_t j = 0; j < width; ++j) pivot_row[j] = work[best * width + j] * inverse;
    if (best != k) memcpy(work + best * width, work + k * width, width * sizeof(double));
    for (size_t i = 0; i < b; ++i) {
      const double factor = work[i * width + k];
      for (size_t j = 0; j < width; ++j) work[i * width + j] -= factor * pivot_row[j];
    }
    memcpy(work + k * width, pivot_row, width * sizeof(double));
  }
  for (size_t i = 0; i < b; ++i)
    for (size_t j = 0; j < b; ++j) block[i * b + j] = (float)work[i * width + b + j];
  return 1;
}

static inline float norm_of(const float* block, size_t b) {
  float sum = 0;
#pragma omp simd reduction(+ : sum)
  for (size_t i = 0; i < b * b; ++i) sum += block[i] * block[i];
  return sqrtf(sum);
}

static inline int factorise(const hdg_ilu* f, size_t b, float* copy, double* work) {
  for (int row = 0; row < f->rows; ++row) {
    float dropped = 0;
    for (int k = f->starts[row]; k < f->starts[row + 1]; ++k) {
      const int part = upper_part(f, f->columns[k]), diagonal = f->starts[part + 1] - 1;
      float* lower = block_at(f, k);
      memcpy(copy, lower, b * b * sizeof(float));
      for (size_t j = 0; j < b * b; j += b)
        multiply(copy, NULL, 1, b, block_at(f, diagonal) + j, 1, NULL, lower + j);
      for (int u = f->starts[part]; u < diagonal; ++u) {
        float* to = find_block(f, row, f->columns[u]);
        for (size_t j = 0; to && j < b * b; j += b)
          multiply(lower, NULL, 1, b, block_at(f, u) + j, -1, to + j, to + j);
        if (!to) dropped += norm_of(lower, b) * norm_of(block_at(f, u), b) / sqrtf(b);
      }
    }
    float* pivot = find_block(f, row, row);
    const float shift = COMPENSATED * fmaxf(0, dropped / norm_of(pivot, b) - HARMLESS);
    for (size_t i = 0; i < b * b; ++i) pivot[i] *= 1 + shift;
    if (!invert(pivot, b, work)) return HDG_LINALG_SINGULAR;
  }
  return HDG_LINALG_OK;
}

static inline void solve(const hdg_ilu* f, size_t b, const double* given, double* result,
                         double scale_in, double scale_out) {
  float *x = f->work, *rest = x + f->rows * b;
  for (int row = 0; row < f->rows; ++row) {
    const int first = f->starts[row], count = f->starts[row + 1] - first;
    if (f->slots[row] >= 0)
      for (size_t i = 0; i < b; ++i) x[row * b + i] = scale_in * given[f->slots[row] * b + i];
    multiply(block_at(f, first), f->columns + first, count, b, x, -1, x + row * b, x + row * b);
  }
  for (int row = f->rows - 1; row >= 0; --row) {
    const int part = upper_part(f, row), first = f->starts[part], last = f->starts[part + 1] - 1;
    multiply(block_at(f, first), f->columns + first, last - first, b, x, -1, x + row * b, rest);
    multiply(block_at(f, last), NULL, 1, b, rest, 1, NULL, x + row * b);
    if (f->slots[row] >= 0)
      for (size_t i = 0; i < b; ++i) result[f->slots[row] * b + i] = scale_out * x[row * b + i];
  }
}

/* The compiler unrolls the loops where it knows the size of a block. */
#define WITH_SIZE(function, f, ...)               \
  (f->size == 4    ? function(f, 4, __VA_ARGS__)  \
   : f->size == 6  ? function(f, 6, __VA_ARGS__)  \
   : f->size == 12 ? function(f, 12, __VA_ARGS__) \
                   : function(f, f->size, __VA_ARGS__))

__attribute__((flatten)) int hdg_ilu_factorise(const hdg_ilu* f) {
  const size_t b = f->size;
  float* copy = calloc(b * b + HDG_ILU_RUN, sizeof(float));
  double* work = malloc(2 * b * (b + 1) * sizeof(double));
  const int status = copy && work ? WITH_SIZE(factorise, f, copy, work) : HDG_LINALG_NO_MEMORY;
  free(copy);
  free(work);
  return status;
}

__attribute__((flatten)) void hdg_ilu_solve(const hdg_ilu* f, const double* given, double* result,
                                            double scale_in, double scale_out) {
  WITH_SIZE(solve, f, given, result, scale_in, scale_out);
}
