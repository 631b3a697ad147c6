/* What Python and C share. cffi reads this file too, so it holds no preprocessor lines. */

/* An FFCx kernel. It adds into `tensor`. Before FFCx 0.10 the last argument is not read. */
typedef void hdg_tabulate(double* tensor, const double* coefficients, const double* constants,
                          const double* coordinates, const int* facet,
                          const uint8_t* permutation, void* custom_data);

enum { HDG_CELL, HDG_TRACE, HDG_LOAD };
enum { HDG_OK, HDG_NOT_FINITE, HDG_SINGULAR, HDG_NO_MEMORY };

typedef struct {
  const double* values;
  const int32_t* dofmap; /* `nodes` entries per cell of the function's mesh */
  int nodes;
  int block_size;
  int on_facets; /* whether that mesh is the facet mesh */
  int offset;    /* its place among the kernel's coefficients */
} hdg_coefficient;

typedef struct {
  hdg_tabulate* tabulate;
  int row;               /* HDG_CELL or HDG_TRACE */
  int column;            /* HDG_CELL, HDG_TRACE or HDG_LOAD */
  int on_sides;          /* whether it integrates over a facet of the cell */
  const uint8_t* active; /* per cell or per side; NULL is everywhere */
  const double* constants;
  const hdg_coefficient* coefficients;
  int num_coefficients;
} hdg_kernel;

typedef struct {
  const double* x;
  const int32_t* x_dofmap;
  int x_nodes;
  int sides;                   /* facets per cell */
  const int32_t* facets;       /* per side */
  const int32_t* facet_cells;  /* per facet: its cell in the facet mesh */
  const uint8_t* permutations; /* per side */
  int cell_size;               /* unknowns per cell */
  int facet_size;              /* unknowns per facet */
  const int32_t* position;     /* per cell unknown: its place in the order of elimination */
  const hdg_kernel* kernels;
  int num_kernels;
  int coefficient_size; /* room for the coefficients of any kernel */
  const int32_t* terms;        /* per cell: its place in `term_matrices`, or -1; NULL is none */
  const double* term_matrices; /* added to A00 */
  const double* cell_load;     /* per cell, added to b0; NULL is zero */
} hdg_system;

/* Any of these may be NULL, and the work for it is then left out. */
typedef struct {
  double* schur;    /* set: one matrix per entry of `cells` */
  double* row_sums; /* added to, per facet: the absolute row sums of those matrices */
  double* load;     /* added to, per facet: the condensed right-hand side */
  double* solution; /* added to, per cell: the cell unknowns for the given traces */
} hdg_output;

int hdg_eliminate(const hdg_system* system, const int32_t* cells, int count, const double* traces,
                  const hdg_output* output, int32_t* failed_cell);
