/* The best of all tiles' keypoints, in order and at their least distance. */
#pragma once
#include "grid.h"

/* A keypoint before it is chosen. */
typedef struct {
  float cost;             /* its error in pixels of its level, times the penalty of that level */
  int level, row, column; /* its candidate's pixel, which breaks ties */
  float x, y;             /* in the original image */
  float error, response, covariance[3];
} Point;

typedef struct {
  Point *items;
  int count;
} Points;

static int reading_order(const void *first, const void *second) {
  const Point *a = first, *b = second;
  if (a->level != b->level) return a->level - b->level;
  return a->row != b->row ? a->row - b->row : a->column - b->column;
}

/* A stable radix sort by the upper 32 bits. Returns whichever array holds the result. */
static uint64_t *sort_keys(uint64_t *keys, uint64_t *spare, int count) {
  enum { BITS = 11, DIGITS = 1 << BITS };
  for (int shift = 32; shift < 64; shift += BITS) {
    int starts[DIGITS + 1] = {0};
    for (int i = 0; i < count; i++) starts[(keys[i] >> shift) % DIGITS + 1]++;
    for (int digit = 0; digit < DIGITS; digit++) starts[digit + 1] += starts[digit];
    for (int i = 0; i < count; i++) spare[starts[(keys[i] >> shift) % DIGITS]++] = keys[i];
    uint64_t *sorted = spare;
    spare = keys, keys = sorted;
  }
  return keys;
}

/* The best `most` points, best first, or all if `most` is negative. */
static Points best(const Call *call, Points points, int most) {
  boness_detector *detector = call->detector;
  uint64_t *keys = ARRAY(detector, SORT_KEYS, uint64_t, (uint64_t)2 * points.count);
  for (int i = 0; i < points.count; i++) {
    uint32_t bits; /* positive floats sort as their bits do */
    memcpy(&bits, &points.items[i].cost, sizeof bits);
    keys[i] = (uint64_t)bits << 32 | (uint32_t)i;
  }
  keys = sort_keys(keys, keys + points.count, points.count);

  Point *sorted = ARRAY(detector, SORTED_POINTS, Point, points.count);
  int count = most < 0 ? points.count : MIN(most, points.count);
  for (int start = 0, end = 0; start < count; start = end) {
    for (; end < points.count && keys[end] >> 32 == keys[start] >> 32; end++)
      sorted[end] = points.items[(uint32_t)keys[end]];
    if (end - start > 1) qsort(sorted + start, end - start, sizeof(Point), reading_order);
  }
  if (count) memcpy(points.items, sorted, count * sizeof(Point));
  return (Points){points.items, count};
}

static bool has_neighbour(const Grid *kept, const Point *points, const Point *own, int x, int y,
                          double distance) {
  FOR_EACH_IN (i, kept, x - 1, y - 1, x + 1, y + 1) {
    double dx = (double)points[i].x - own->x, dy = (double)points[i].y - own->y;
    if (dx * dx + dy * dy < distance * distance) return true;
  }
  return false;
}

/* Of sorted points, the first `most` that are `distance` from all that were kept before. */
static Points spaced(const Call *call, Points points, double distance, int most) {
  /* A cell is as wide as the distance, or wider if there would be more cells than points. */
  double side = MAX(distance, sqrt((double)call->width * call->height / (points.count + 1)));
  Grid kept =
      new_grid(call, (int)(call->width / side) + 2, (int)(call->height / side) + 2, points.count);
  int count = 0;
  for (int i = 0; i < points.count && count != most; i++) {
    Point each = points.items[i];
    int x = (int)MIN(each.x / side, kept.width - 1), y = (int)MIN(each.y / side, kept.height - 1);
    if (has_neighbour(&kept, points.items, &each, x, y, distance)) continue;
    points.items[count] = each;
    insert(&kept, x, y, count++);
  }
  return (Points){points.items, count};
}
