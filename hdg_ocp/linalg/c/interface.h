/* What Python and C share. cffi reads this file too, so it holds no preprocessor lines. */

enum { HDG_LINALG_OK, HDG_LINALG_SINGULAR, HDG_LINALG_NO_MEMORY };

int hdg_find_loops(int count, int sides, const int32_t* upstream, int32_t* component);

enum { HDG_ILU_RUN = 8 };

typedef struct {
  int rows;
  int size;               /* of a block */
  const int32_t* starts;  /* of the rows of L, then of those of U from the last up */
  const int32_t* columns; /* per block: rising in L, falling in U */
  const int32_t* slots;   /* per row: its block in a vector, or -1 if another rank has it */
  float* blocks;          /* followed by room for HDG_ILU_RUN entries */
  float* work;            /* a vector by row, and room for one more row */
} hdg_ilu;

/* `rows` has `sides` entries per cell; negative ones are skipped. */
void hdg_ilu_add(const hdg_ilu* factor, const int32_t* rows, int cells, int sides,
                 const double* matrices, double scale);
int hdg_ilu_factorise(const hdg_ilu* factor);
/* Rows without a slot are read from `work` and left there, unscaled. */
void hdg_ilu_solve(const hdg_ilu* factor, const double* given, double* result, double scale_in,
                   double scale_out);
