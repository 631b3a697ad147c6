/* Incomplete block LU in single precision, in which each row keeps its largest blocks of fill.
 *
 * Rows and columns are scaled so that the diagonal is about 1. Blocks are stored by column. Those
 * of L fill the room from its start, and those of U from its end, each row ending in its inverted
 * pivot. So a solve reads them once, from start to end.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "interface.h"

/* A run may reach past the end of a column. What it finds there is never used. */
enum { RUN = HDG_ILU_RUN };
typedef float run __attribute__((vector_size(RUN * sizeof(float)), aligned(4), may_alias));

/* Smaller values become zero: arithmetic near underflow is very slow on some processors. */
static const float NEGLIGIBLE = 1e-25f;

/* Fill below this size is not worth keeping. Along very flat cells, the couplings are tiny. */
static const float WORTHLESS = 1e-9f;

/* The most blocks in a row while it is eliminated. */
enum { LONGEST = 1024 };

/* One row while it is eliminated. Its columns of blocks are padded to whole runs. */
typedef struct {
  int count, original, longest; /* its blocks: now, in the matrix, and at most */
  float dropped, dropped_squares;
  int32_t* place;   /* per column of the matrix: one more than its place in this row, or 0 */
  int32_t* columns; /* per place */
  float* blocks;    /* per place */
  float* factor;    /* the block of L that is being applied */
  float* norms;     /* of all blocks of U */
  float* sizes;     /* per place in U */
  float* least;     /* per row: the size below which it dropped fill */
  double* inversion;
} open_row;

static inline size_t padded(size_t b) { return (b + RUN - 1) / RUN * RUN; }

static inline float flushed(float value) { return fabsf(value) < NEGLIGIBLE ? 0 : value; }

static inline float* block_in(open_row* row, size_t b, int32_t column) {
  const size_t size = b * padded(b);
  if (!row->place[column]) {
    memset(row->blocks + row->count * size, 0, size * sizeof(float));
    row->columns[row->count] = column;
    row->place[column] = ++row->count;
  }
  return row->blocks + (row->place[column] - 1) * size;
}

/* to += sign * left * right, of which `to` and `left` are padded. */
static inline void add_product(float* restrict to, float sign, const float* restrict left,
                               const float* restrict right, size_t b) {
  for (size_t j = 0; j < b; ++j)
    for (size_t top = 0; top < b; top += RUN) {
      run sum = {0};
      for (size_t k = 0; k < b; ++k) sum += *(const run*)(left + k * padded(b) + top) * right[j * b + k];
      *(run*)(to + j * padded(b) + top) += sign * sum;
    }
}

static inline float* store(const hdg_ilu* f, size_t b, size_t k, int32_t column, const float* from) {
  float* restrict to = f->blocks + k * b * b;
  for (size_t j = 0; j < b; ++j)
    for (size_t i = 0; i < b; ++i) to[j * b + i] = flushed(from[j * padded(b) + i]);
  f->columns[k] = column;
  return to;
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

/* Of a padded block; 1 for the identity. Of two equations, the couplings count by their product.
 * So the norm does not depend on the units of either, and ignores a huge coupling one way. */
static inline float norm_of(const hdg_ilu* f, const float* block, size_t b) {
  run squares[2] = {{0}, {0}}; /* of the even and the odd columns */
  for (size_t j = 0; j < b; ++j)
    for (size_t top = 0; top < b; top += RUN) {
      const run part = *(const run*)(block + j * padded(b) + top);
      squares[j % 2] += part * part;
    }
  const run even = squares[0], odd = squares[1];
  const float own = even[0] + even[2] + even[4] + even[6] + odd[1] + odd[3] + odd[5] + odd[7];
  const float up = odd[0] + odd[2] + odd[4] + odd[6], down = even[1] + even[3] + even[5] + even[7];
  return sqrtf((own + (f->equations == 2 ? 2 * sqrtf(up) * sqrtf(down) : up + down)) / b);
}

#define FOR_BLOCKS(matrix, row, part, k)                                                     \
  for (const hdg_part* part = matrix->parts; part < matrix->parts + matrix->num_parts; ++part) \
    if (row >= part->first && row < part->first + part->rows)                                \
      for (size_t k = part->starts[row - part->first];                                       \
           k < (size_t)part->starts[row - part->first + 1]; ++k)

static inline int drops(open_row* row, float size, float least) {
  if (size >= least) return 0;
  row->dropped += size, row->dropped_squares += size * size;
  return 1;
}

/* Find the scales. Returns the number of blocks. */
static int64_t prepare(const hdg_ilu* f, const hdg_matrix* a) {
  const size_t b = f->size;
  int64_t count = 0;
  for (int r = 0; r < f->rows; ++r) {
    double largest = 0;
    FOR_BLOCKS(a, f->order[r], part, k) {
      ++count;
      for (size_t i = 0; i < b && part->columns[k] == f->order[r]; ++i) {
        const double entry = fabs(part->blocks[(k * b + i) * b + i]);
        largest = entry > largest ? entry : largest;
      }
    }
    f->scales[r] = largest > 0 ? 1 / sqrt(largest) : 1;
  }
  return count;
}

/* Eliminate the row's blocks of L, from left to right. Returns how many of them are kept. Fill is
 * kept in a column of L if that row of U would have kept it. */
static inline int eliminate(const hdg_ilu* f, size_t b, int r, open_row* row) {
  int lower = f->lower[r];
  for (int32_t done = -1;;) {
    int32_t column = r;
    for (int k = 0; k < row->count; ++k)
      if (row->columns[k] > done && row->columns[k] < column) column = row->columns[k];
    if ((done = column) == r) return lower - f->lower[r];
    const float* block = block_in(row, b, column);
    if (row->place[column] > row->original && drops(row, norm_of(f, block, b), row->least[column])) continue;

    const size_t diagonal = f->upper[column] - 1;
    memset(row->factor, 0, b * padded(b) * sizeof(float));
    add_product(row->factor, 1, block, f->blocks + diagonal * b * b, b);
    store(f, b, lower++, column, row->factor);
    const float size = norm_of(f, row->factor, b);
    for (size_t u = f->upper[column + 1]; u < diagonal; ++u) {
      /* Several products add up in a block, so each may be smaller than the tolerance. */
      const float fill = size * row->norms[u];
      if (row->place[f->columns[u]] || (row->count < row->longest && fill > row->least[column] / 4))
        add_product(block_in(row, b, f->columns[u]), -1, row->factor, f->blocks + u * b * b, b);
      else
        row->dropped += fill, row->dropped_squares += fill * fill;
    }
  }
}

/* Dropping fill can make a sweep amplify some errors, so a pivot grows with what its row drops.
 * The numbers are found by experiment. */
static inline void compensate(const hdg_ilu* f, size_t b, float* pivot, const open_row* row) {
  if (f->fill) { /* Anisotropy leaves pivots nearly singular, even beyond single precision. */
    const float shift = 0.5f * sqrtf(row->dropped_squares) + 1e-6f;
    for (size_t i = 0; i < b * padded(b); i += padded(b) + 1) pivot[i] += copysignf(shift, pivot[i]);
  } else { /* ILU(0) always drops much. Only an excess harms, as on unstructured tetrahedra. */
    const float growth = 1 + 0.6f * fmaxf(0, row->dropped / norm_of(f, pivot, b) - 0.3f);
    for (size_t i = 0; i < b * padded(b); ++i) pivot[i] *= growth;
  }
}

/* Measure the row's blocks of U. Returns the size that only `f->fill` blocks of fill exceed. */
static inline float threshold(const hdg_ilu* f, size_t b, int r, open_row* row) {
  float largest[f->fill + 1]; /* falling */
  for (int k = 0; k <= f->fill; ++k) largest[k] = WORTHLESS;
  for (int k = 0; k < row->count; ++k) {
    if (row->columns[k] <= r) continue;
    const float size = row->sizes[k] = norm_of(f, row->blocks + k * b * padded(b), b);
    int at = f->fill;
    if (k < row->original || !(size > largest[at])) continue;
    for (; at > 0 && largest[at - 1] < size; --at) largest[at] = largest[at - 1];
    largest[at] = size;
  }
  return f->fill ? sqrtf(largest[f->fill - 1] * largest[f->fill]) : INFINITY;
}

static inline int factorise(const hdg_ilu* f, size_t b, const hdg_matrix* a, open_row* row) {
  int64_t unread = prepare(f, a);
  int upper = f->upper[0] = f->room;
  f->lower[0] = 0;
  for (int r = 0; r < f->rows; ++r) {
    row->count = 0, row->dropped = row->dropped_squares = 0;
    float* pivot = block_in(row, b, r);
    FOR_BLOCKS(a, f->order[r], part, k) {
      const int32_t column = f->place[part->columns[k]];
      const double scale = f->scales[r] * f->scales[column], *from = part->blocks + k * b * b;
      float* restrict to = block_in(row, b, column);
      for (size_t j = 0; j < b; ++j)
        for (size_t i = 0; i < b; ++i) to[j * padded(b) + i] = scale * from[j * b + i];
      --unread;
    }
    const int64_t spare = upper - f->lower[r] - unread - row->count;
    row->original = row->count;
    row->longest = row->count + spare < LONGEST ? row->count + spare : LONGEST;
    f->lower[r + 1] = f->lower[r] + eliminate(f, b, r, row);
    row->least[r] = threshold(f, b, r, row);

    const int diagonal = --upper;
    for (int k = 0; k < row->count; ++k) {
      row->place[row->columns[k]] = 0;
      if (row->columns[k] <= r) continue;
      if (k >= row->original && drops(row, row->sizes[k], row->least[r])) continue;
      store(f, b, --upper, row->columns[k], row->blocks + k * b * padded(b));
      row->norms[upper] = row->sizes[k];
    }
    f->upper[r + 1] = upper;
    compensate(f, b, pivot, row);
    if (!invert(store(f, b, diagonal, r, pivot), b, row->inversion)) return HDG_LINALG_SINGULAR;
  }
  return HDG_LINALG_OK;
}

/* y = start + sign * (the sum of `count` blocks, each times its column's part of x).
 * Without `columns`, x is that part. Of all that is read, y may overlap only `start`. */
static inline void multiply(const float* blocks, const int32_t* columns, int count, size_t b,
                            const float* x, float sign, const float* start, float* y) {
  for (size_t top = 0; top < b; top += RUN) {
    run sum = {0};
    for (int k = 0; k < count; ++k) {
      const float *block = blocks + k * b * b + top, *part = columns ? x + columns[k] * b : x;
      run product = {0};
      for (size_t j = 0; j < b; ++j) product += *(const run*)(block + j * b) * part[j];
      sum += product;
    }
    for (size_t i = top; i < b && i < top + RUN; ++i)
      y[i] = flushed(sign * sum[i - top] + (start ? start[i] : 0));
  }
}

static inline void solve(const hdg_ilu* f, size_t b, const double* owned, const double* overlap,
                         double* result) {
  float *x = f->work, *rest = x + f->rows * b;
  double unit = 1e-300; /* The vector is brought into the range of single precision too. */
  for (int r = 0; r < f->rows; ++r) {
    const int at = f->order[r];
    const double* given = at < f->owned ? owned + at * b : overlap + (at - f->owned) * b;
    double sum = 0;
    for (size_t i = 0; i < b; ++i) sum += fabs(given[i]);
    unit = sum * f->scales[r] > unit ? sum * f->scales[r] : unit;
  }
  for (int r = 0; r < f->rows; ++r) {
    const size_t k = f->lower[r];
    const int at = f->order[r];
    const double* given = at < f->owned ? owned + at * b : overlap + (at - f->owned) * b;
    for (size_t i = 0; i < b; ++i) rest[i] = f->scales[r] * (1 / unit) * given[i];
    multiply(f->blocks + k * b * b, f->columns + k, f->lower[r + 1] - k, b, x, -1, rest, x + r * b);
  }
  for (int r = f->rows - 1; r >= 0; --r) {
    const size_t k = f->upper[r + 1], diagonal = f->upper[r] - 1;
    multiply(f->blocks + k * b * b, f->columns + k, diagonal - k, b, x, -1, x + r * b, rest);
    multiply(f->blocks + diagonal * b * b, NULL, 1, b, rest, 1, NULL, x + r * b);
    if (f->order[r] < f->owned)
      for (size_t i = 0; i < b; ++i) result[f->order[r] * b + i] = f->scales[r] * unit * x[r * b + i];
  }
}

/* The compiler unrolls the loops where it knows the size of a block. */
#define WITH_SIZE(function, f, ...)               \
  (f->size == 2    ? function(f, 2, __VA_ARGS__)  \
   : f->size == 4  ? function(f, 4, __VA_ARGS__)  \
   : f->size == 6  ? function(f, 6, __VA_ARGS__)  \
   : f->size == 8  ? function(f, 8, __VA_ARGS__)  \
   : f->size == 12 ? function(f, 12, __VA_ARGS__) \
                   : function(f, f->size, __VA_ARGS__))

__attribute__((flatten)) int hdg_ilu_factorise(const hdg_ilu* f, const hdg_matrix* matrix) {
  const size_t b = f->size, block = b * padded(b) * sizeof(float), rows = f->rows + 1;
  int32_t columns[LONGEST];
  float sizes[LONGEST];
  open_row row = {.place = calloc(rows, sizeof(int32_t)),
                  .columns = columns,
                  .sizes = sizes,
                  .blocks = malloc(LONGEST * block),
                  .factor = malloc(block),
                  .norms = malloc(((size_t)f->room + 1) * sizeof(float)),
                  .least = malloc(rows * sizeof(float)),
                  .inversion = malloc(2 * b * (b + 1) * sizeof(double))};
  int status = HDG_LINALG_NO_MEMORY;
  if (row.place && row.blocks && row.factor && row.norms && row.least && row.inversion)
    status = WITH_SIZE(factorise, f, matrix, &row);
  free(row.place), free(row.blocks), free(row.factor);
  free(row.norms), free(row.least), free(row.inversion);
  return status;
}

__attribute__((flatten)) void hdg_ilu_solve(const hdg_ilu* f, const double* owned,
                                            const double* overlap, double* result) {
  WITH_SIZE(solve, f, owned, overlap, result);
}
