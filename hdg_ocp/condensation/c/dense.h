/* Gaussian elimination on one cell's matrix. */

#include <stddef.h>

/* Rows are handled in aligned runs of LANES entries. GCC and Clang keep a run in registers. */
enum { LANES = 4 };
typedef double run __attribute__((vector_size(LANES * sizeof(double)), may_alias));

typedef struct {
  int n;           /* the rows and columns to eliminate */
  int height;      /* all rows */
  int width;       /* of a row, a multiple of LANES */
  double* entries; /* by row */
  /* Scratch. */
  double* diagonal; /* per row to eliminate: the sum of the sizes of its diagonal entry's terms */
  double* panel;    /* LANES columns, each of `stride` entries, for the rows in `rows` */
  int* rows;
  int stride;
} dense;

static inline double* row_of(const dense* a, int i) { return a->entries + (size_t)i * a->width; }

void* dense_allocate(size_t count, size_t size);

/* Returns 0 if memory has run out. Either way, call dense_free. */
int dense_create(dense* a, int n, int height, int columns);
void dense_free(dense* a);

/* Leaves U in the first n rows and the Schur complement below. What lies left of those is
 * rounding noise. Returns 0 if the leading n x n block is singular. */
int dense_eliminate(dense* a);

/* Solve U x = a column. x is aligned, and has room for a whole last run. */
void dense_substitute(const dense* a, int column, double* x);

int all_finite(const double* values, size_t count);
