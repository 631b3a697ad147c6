/* An order of the cells along a flow that may have closed streamlines.
 *
 * The next cell is always one with the least share of its inflow still to come from cells not yet
 * placed. Without loops this is a topological sort; with them, it cuts the weakest links.
 */

#include <stdint.h>
#include <stdlib.h>

#include "interface.h"

enum { LEVELS = 1024 };

/* Cells queue by level. A cell whose level drops joins again, and its older entries go stale. */
typedef struct {
  int64_t first[LEVELS + 1], last[LEVELS + 1];
  int64_t* next;
  int32_t* cell;
  int64_t size;
  int lowest;
} queue;

static void push(queue* q, int32_t cell, double missing) {
  const int level = missing < 1e-9 ? 0 : missing < 1 ? 1 + (int)(missing * (LEVELS - 1)) : LEVELS;
  const int64_t entry = q->size++;
  q->cell[entry] = cell;
  q->next[entry] = -1;
  if (q->first[level] < 0)
    q->first[level] = entry;
  else
    q->next[q->last[level]] = entry;
  q->last[level] = entry;
  if (level < q->lowest) q->lowest = level;
}

static int32_t pop(queue* q) {
  while (q->first[q->lowest] < 0) ++q->lowest;
  const int64_t entry = q->first[q->lowest];
  q->first[q->lowest] = q->next[entry];
  return q->cell[entry];
}

/* Per side, `downstream` is the cell that it feeds, or -1, and `share` its part of that cell's
 * inflow. `position` receives each cell's place. */
int hdg_order_cells(int count, int sides, const int32_t* downstream, const double* share,
                    int32_t* position) {
  const size_t links = (size_t)count * sides, entries = links + count + 1;
  queue q = {.next = malloc(entries * sizeof(int64_t)), .cell = malloc(entries * sizeof(int32_t))};
  double* missing = calloc((size_t)count + 1, sizeof(double));
  const int status = q.next && q.cell && missing ? HDG_OK : HDG_NO_MEMORY;
  if (status == HDG_OK) {
    for (int level = 0; level <= LEVELS; ++level) q.first[level] = -1;
    for (size_t link = 0; link < links; ++link)
      if (downstream[link] >= 0) missing[downstream[link]] += share[link];
    for (int32_t cell = 0; cell < count; ++cell) {
      position[cell] = -1;
      push(&q, cell, missing[cell]);
    }
    for (int32_t placed = 0; placed < count;) {
      const size_t cell = pop(&q);
      if (position[cell] >= 0) continue;
      position[cell] = placed++;
      for (size_t link = cell * sides; link < (cell + 1) * sides; ++link) {
        const int32_t fed = downstream[link];
        if (fed >= 0 && position[fed] < 0) push(&q, fed, missing[fed] -= share[link]);
      }
    }
  }
  free(q.next);
  free(q.cell);
  free(missing);
  return status;
}
