/* Finds the points near a place: each square cell of a grid has a linked list of those in it. */
#pragma once
#include "tile.h"

enum { NONE = -1 };

typedef struct {
  int *first; /* of each cell */
  int *next;  /* of each point */
  int width, height;
} Grid;

static Grid new_grid(const Call *call, int width, int height, int points) {
  uint64_t cells = (uint64_t)width * height;
  Grid grid = {ARRAY(call->detector, GRID_CELLS, int, cells),
               ARRAY(call->detector, GRID_LINKS, int, points), width, height};
  memset(grid.first, NONE, cells * sizeof(int));
  return grid;
}

INLINE int *first_in(const Grid *grid, int x, int y) {
  return grid->first + (ptrdiff_t)y * grid->width + x;
}

INLINE void insert(const Grid *grid, int x, int y, int point) {
  grid->next[point] = *first_in(grid, x, y);
  *first_in(grid, x, y) = point;
}

/* Runs the statement that follows for each point in a range of cells, ends included. */
#define FOR_EACH_IN(point, grid, left, top, right, bottom)                                         \
  for (int y_ = MAX(top, 0); y_ <= MIN(bottom, (grid)->height - 1); y_++)                          \
    for (int x_ = MAX(left, 0); x_ <= MIN(right, (grid)->width - 1); x_++)                         \
      for (int point = *first_in(grid, x_, y_); point != NONE; point = (grid)->next[point])
