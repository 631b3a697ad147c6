/* The coarse space: which corners of facets share a node, and the Galerkin operator. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "interface.h"

static int32_t group_of(int32_t* groups, int32_t member) {
  while (groups[member] != member) member = groups[member] = groups[groups[member]];
  return member;
}

void hdg_join_corners(int facets, int corners, const int32_t* vertices, int cells, int sides,
                      const int32_t* cell_facets, const double* strengths, double share,
                      const double* peaks, int32_t* groups) {
  for (int32_t i = 0; i < facets * corners; ++i) groups[i] = i;
  for (size_t cell = 0; cell < (size_t)cells; ++cell)
    for (int pair = 0; pair < sides * sides; ++pair) {
      const int32_t first = cell_facets[cell * sides + pair / sides] * corners;
      const int32_t second = cell_facets[cell * sides + pair % sides] * corners;
      if (first < 0 || second <= first) continue;
      for (int32_t i = first; i < first + corners; ++i)
        for (int32_t j = second; j < second + corners; ++j) {
          if (vertices[i] != vertices[j]) continue;
          const int32_t a = group_of(groups, i), b = group_of(groups, j);
          const int32_t low = peaks[a] < peaks[b] ? a : b, high = low == a ? b : a;
          if (strengths[cell] >= share * peaks[low]) groups[low] = high;
        }
    }
  for (int32_t i = 0; i < facets * corners; ++i) groups[i] = group_of(groups, i);
}

/* One row of blocks of the coarse matrix, while it is summed. */
typedef struct {
  int count;
  int32_t* place;   /* per node: one more than its place in this row, or 0 */
  int32_t* columns; /* per place */
  double* blocks;   /* per place, by row */
  double* tested;   /* a fine block, summed over its points with one test function */
} coarse_row;

static inline void add_corner(const hdg_matrix* a, const hdg_coarse* c, size_t e, size_t b,
                              int corners, int32_t corner, coarse_row* row) {
  const int facet = corner / corners;
  const double* test = c->basis + corner % corners;
  double* restrict tested = row->tested;
  for (const hdg_part* part = a->parts; part < a->parts + a->num_parts; ++part) {
    if (facet < part->first || facet >= part->first + part->rows) continue;
    for (size_t k = part->starts[facet]; k < (size_t)part->starts[facet + 1]; ++k) {
      memset(tested, 0, b * e * sizeof(double));
      for (size_t point = 0; point < b / e; ++point)
        if (test[point * corners] != 0)
          for (size_t j = 0; j < b; ++j)
            for (size_t i = 0; i < e; ++i)
              tested[j * e + i] += test[point * corners] * part->blocks[(k * b + j) * b + point * e + i];
      if (c->omitted[corner])
        for (size_t j = 0; j < b; ++j) tested[j * e] = 0;

      for (int other = 0; other < corners; ++other) {
        const size_t at = (size_t)part->columns[k] * corners + other;
        const int32_t node = c->nodes[at];
        if (node < 0) continue;
        if (!row->place[node]) {
          memset(row->blocks + row->count * e * e, 0, e * e * sizeof(double));
          row->columns[row->count] = node;
          row->place[node] = ++row->count;
        }
        double* restrict to = row->blocks + (row->place[node] - 1) * e * e;
        for (size_t j = 0; j < e; ++j)
          for (size_t i = 0; i < e && !(j == 1 && c->omitted[at]); ++i) {
            double sum = 0;
            for (size_t point = 0; point < b / e; ++point)
              sum += c->basis[point * corners + other] * tested[(point * e + j) * e + i];
            to[i * e + j] += sum;
          }
      }
    }
  }
}

__attribute__((flatten)) int64_t hdg_galerkin(const hdg_matrix* a, int owned, const hdg_coarse* c,
                                              int64_t room, int32_t* rows, int32_t* columns,
                                              double* blocks) {
  const size_t e = c->equations, b = a->size, count = c->count + 1;
  const int32_t corners = owned * c->corners;
  /* The corners of each node, as a linked list that counts from 1. */
  int32_t *first = calloc(count, sizeof(int32_t)), *next = malloc((corners + 1) * sizeof(int32_t));
  coarse_row row = {0, calloc(count, sizeof(int32_t)), malloc(count * sizeof(int32_t)),
                    malloc(count * e * e * sizeof(double)), malloc(b * e * sizeof(double))};
  int64_t total = first && next && row.place && row.columns && row.blocks && row.tested ? 0 : -1;
  for (int32_t i = corners - 1; i >= 0 && total == 0; --i)
    if (c->nodes[i] >= 0) next[i] = first[c->nodes[i]], first[c->nodes[i]] = i + 1;

  for (int32_t node = 0; node < c->count && total >= 0; ++node) {
    for (int32_t i = first[node] - 1; i >= 0; i = next[i] - 1) {
      /* The compiler unrolls the loops where it knows the sizes. */
      if (e == 2 && b == 4 && c->corners == 2) add_corner(a, c, 2, 4, 2, i, &row);
      else if (e == 2 && b == 6 && c->corners == 3) add_corner(a, c, 2, 6, 3, i, &row);
      else if (e == 2 && b == 12 && c->corners == 3) add_corner(a, c, 2, 12, 3, i, &row);
      else add_corner(a, c, e, b, c->corners, i, &row);
    }
    for (int k = 0; k < row.count; ++k, ++total) {
      row.place[row.columns[k]] = 0;
      if (total >= room) continue;
      rows[total] = node, columns[total] = row.columns[k];
      memcpy(blocks + total * e * e, row.blocks + k * e * e, e * e * sizeof(double));
    }
    row.count = 0;
  }
  free(first), free(next), free(row.place), free(row.columns), free(row.blocks), free(row.tested);
  return total;
}
