/* The matrices and the loads of a batch of cells, from the kernels. */

#pragma once

#include "lanes.h"

/* This needs the integer types first. */
#include "interface.h"

typedef struct {
  size_t cells[LANES];
  double* coordinates; /* cell after cell */
  /* Scratch, with room for any kernel. */
  double* coefficients;
  lanes *scalars, *test, *trial;
  int32_t *rows, *columns;
} batch;

void gather_coordinates(const hdg_system* s, batch* b);

/* Add a kernel's integrals to a matrix whose rows are `stride` apart, or to a load.
 * Returns a lane in which they are not finite, or -1. */
int add_kernel(const hdg_system* s, const hdg_kernel* kernel, batch* b, lanes* to, size_t stride);
