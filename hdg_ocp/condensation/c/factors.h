/* The LU factors of a batch of matrices, without their zeros.
 *
 * The first n columns are eliminated in panels of a few. The factors are one run of memory that can
 * be copied: the panels one after another, and then the Schur complement, by row.
 */

#pragma once

#include "lanes.h"

/* A view of one panel. Its rows and its columns are those that have an entry in some lane. */
typedef struct {
  struct panel_head {
    int32_t first, size;   /* the pivots */
    int32_t height, width; /* its rows, from the pivots' on; its columns, after the pivots' */
    int32_t has_swaps;
  }* head;
  int32_t *rows, *columns;
  int32_t* swaps; /* per pivot and lane: the row that changed places with the pivot's */
  lanes* lower;   /* `size` per row; in the pivots' rows both triangles, and inverted pivots */
  lanes* upper;   /* `size` per column */
  lanes* end;
} panel;

typedef struct {
  panel* panels;
  int count;
  const lanes* schur;
  size_t ahead; /* the bytes from these factors to those that are likely to be used next, or 0 */
} factors;

typedef struct {
  int n, size, component_size, panel_size;
  int height, width; /* all rows and columns in use */
  size_t stride;
  lanes* entries;
  const uint8_t* pattern; /* size x size: where the factors can have entries; NULL is anywhere */
  lanes* diagonal; /* per row to eliminate: the sum of the sizes of its diagonal entry's terms */
} dense;

/* The most vectors that the factors of a square matrix can take. */
size_t factors_bound(int n, int panel_size, int height);

/* Write the factors from `*to` on and advance it past them. The matrix is left zero.
 * Returns a lane whose leading n x n block is singular, or -1. */
int factorise(dense* a, lanes** to);

panel view_panel(lanes* start);
void view_factors(factors* f, lanes* start, int n);

/* Apply inv(L), which leaves the condensed load after the first n entries. */
void solve_forward(const factors* f, int transposed, lanes* x);

/* Solve for the first n entries, given the others. Those from `known` on count as zero. */
void solve_backward(const factors* f, int transposed, int known, lanes* x);
