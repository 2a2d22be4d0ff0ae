/* The state of a call, and the tiles in which it goes through an image. */
#pragma once
#include "vector.h"

enum {
  STRIDE = 16, /* the U-Net's coarsest. Tiles start on its multiples, so their maps agree */
  BAND = 32,   /* rows of pixels in a task */
};

typedef struct {
  boness_detector *detector;
  const boness_options *options;
  int width, height; /* of the original image */
} Call;

/* The pixels that are searched, and their size in pixels of the original image. */
typedef struct {
  boness_image image;
  float scale_x, scale_y;
  int index; /* in the pyramid */
} Level;

/* One axis of a tile: the pixels that it reads, and those whose keypoints it owns. */
typedef struct {
  int origin, length;
  int start, stop; /* counted from the origin */
} Span;

typedef struct {
  const Level *level;
  Span x, y;
} Tile;

/* A map of cells, row after row, with `depth` floats in each. It has a border all around. */
typedef struct {
  float *origin;
  int width, height, depth;
  ptrdiff_t row; /* floats from one row to the next */
} Map;

INLINE float *cell(const Map *map, int x, int y) {
  return map->origin + y * map->row + (ptrdiff_t)x * map->depth;
}

/* Its values are not set. Rows are aligned, and a vector may run beyond the border of each. */
static Map new_map(const Call *call, int buffer, int width, int height, int depth, int border) {
  ptrdiff_t left = ROUND_UP((ptrdiff_t)border * depth, PANEL);
  ptrdiff_t row = left + ROUND_UP((ptrdiff_t)(width + border) * depth, PANEL) + PANEL;
  float *floats = ARRAY(call->detector, buffer, float, (uint64_t)row *(height + 2 * border));
  return (Map){floats + border * row + left, width, height, depth, row};
}

static void zero_border(const Map *map, int border) {
  size_t bytes = map->depth * sizeof(float);
  for (int y = -border; y < map->height + border; y++) {
    bool inside = y >= 0 && y < map->height;
    memset(cell(map, -border, y), 0, bytes * (inside ? border : map->width + border));
    memset(cell(map, map->width, y), 0, bytes * border);
  }
}

/* The distance between tiles along an axis. */
static int tile_step(const Call *call, int length, int halo) {
  int size = MIN(call->options->tile_size, 1 << 14); /* a tile's cells are counted in an int */
  int count = length <= size + 2 * halo ? 1 : DIVIDE_UP(length, size);
  return ROUND_UP(DIVIDE_UP(length, count), STRIDE);
}

/* The axis of a tile that owns pixels `start` to `stop` of `length`. */
static Span span(int start, int stop, int length, int halo) {
  int origin = MAX(start - halo, 0) / STRIDE * STRIDE;
  return (Span){origin, MIN(stop + halo, length) - origin, start - origin, stop - origin};
}

INLINE bool owns(const Span *span, int at) { return at >= span->start && at < span->stop; }

/* A coordinate of a level in the original image, with pixel centres at 0. */
INLINE float enlarged(float at, float scale) {
  return scale == 1 ? at : (at + 0.5f) * scale - 0.5f;
}

INLINE float reduced(float at, float scale) { return scale == 1 ? at : (at + 0.5f) / scale - 0.5f; }

/* The side of a level's pixels, in the original image. */
INLINE float pixel_size(const Level *level) { return sqrtf(level->scale_x * level->scale_y); }

static void in_parallel(const Call *call, Task *task, const void *job, int items, int each) {
  boness_run_tasks(&call->detector->team, task, job, DIVIDE_UP(items, each));
}

/* So many floats for each thread. Thread t has those from t * floats. */
static float *scratch(const Call *call, size_t floats) {
  return ARRAY(call->detector, SCRATCH, float, (uint64_t)floats * call->detector->team.size);
}
