/* A block matrix times a vector. PETSc is seldom built for the processor's widest vectors, and its
 * own product then takes twice as long as reading the matrix. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "interface.h"

enum { RUN = 4, RUNS = SIZE / RUN, AHEAD = 256 };
typedef double run __attribute__((vector_size(RUN * sizeof(double)), aligned(8), may_alias));

/* y += a row of the part times x, whose first block is that of the column `first`. */
static inline void add_row(const hdg_part* part, int row, const double* x, int first, double* y) {
  run sums[RUNS + 1] = {{0}};
  double rest[RUN] = {0};
  for (size_t k = part->starts[row]; k < (size_t)part->starts[row + 1]; ++k) {
    const double *block = part->blocks + k * SIZE * SIZE, *from = x + (part->columns[k] - first) * SIZE;
    for (int i = 0; i < SIZE * SIZE; i += 8) __builtin_prefetch(block + AHEAD + i);
    for (int j = 0; j < SIZE; ++j) {
      for (int i = 0; i < RUNS; ++i) sums[i] += *(const run*)(block + j * SIZE + i * RUN) * from[j];
      for (int i = 0; i < SIZE % RUN; ++i) rest[i] += block[j * SIZE + RUNS * RUN + i] * from[j];
    }
  }
  for (int i = 0; i < RUNS; ++i) *(run*)(y + i * RUN) += sums[i];
  for (int i = 0; i < SIZE % RUN; ++i) y[RUNS * RUN + i] += rest[i];
}

void hdg_multiply(const hdg_matrix* a, const double* owned, const double* overlap, double* result) {
  const int rows = a->parts->rows;
  for (int r = 0; r < rows; ++r) {
    double sum[SIZE] = {0};
    add_row(a->parts, r, owned, 0, sum);
    if (a->num_parts > 1) add_row(a->parts + 1, r, overlap, rows, sum);
    memcpy(result + (size_t)r * SIZE, sum, sizeof sum);
  }
}
