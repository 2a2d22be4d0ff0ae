/* Where keypoints may lie, and which candidates the network therefore need not see. */
#pragma once
#include "suppression.h"

INLINE int nearest_pixel(float at, int length) {
  return (int)MIN(lrintf(CLAMP(at, 0, 1 << 30)), length - 1);
}

INLINE bool any(const uint8_t *bytes, int count) {
  uint8_t all = 0;
  for (int i = 0; i < count; i++) all |= bytes[i];
  return all;
}

/* Whether the mask allows any pixel within `reach` of a place in the original image. */
static bool near_mask(const Call *call, float x, float y, float reach) {
  if (!call->options->mask) return true;
  int left = nearest_pixel(x - reach, call->width), right = nearest_pixel(x + reach, call->width);
  int top = nearest_pixel(y - reach, call->height), bottom = nearest_pixel(y + reach, call->height);
  for (int row = top; row <= bottom; row++)
    if (any(call->options->mask + (size_t)row * call->width + left, right - left + 1)) return true;
  return false;
}

/* Whether a keypoint lies inside the border and on the mask. */
static bool is_allowed(const Call *call, float x, float y) {
  float border = call->options->border;
  return x >= border && y >= border && x + border <= call->width - 1 &&
         y + border <= call->height - 1 && near_mask(call, x, y, 0);
}

/* Pixels of a level, without the right column and the bottom row. */
typedef struct {
  int left, top, right, bottom;
} Box;

/* The part of a box whose candidates can reach the mask. It may be empty. */
static Box within_mask(const Call *call, const Level *level, Box box) {
  enum { BLOCK = 32 }; /* pixels of a row that are tested together */
  if (!call->options->mask) return box;
  double x = level->scale_x, y = level->scale_y, margin = REACH + 2;
  int left = (int)MAX((box.left - margin) * x, 0), top = (int)MAX((box.top - margin) * y, 0);
  int right = (int)MIN((box.right + margin) * x, call->width);
  Box allowed = {call->width, call->height, 0, 0};
  for (int row = top; row < MIN((box.bottom + margin) * y, call->height); row++)
    for (int start = left; start < right; start += BLOCK) {
      const uint8_t *mask = call->options->mask + (size_t)row * call->width + start;
      if (right - start >= BLOCK ? !any(mask, BLOCK) : !any(mask, right - start)) continue;
      allowed = (Box){MIN(allowed.left, start), MIN(allowed.top, row),
                      MAX(allowed.right, start + BLOCK), row + 1};
    }
  if (!allowed.right) return (Box){0};
  return (Box){MAX(box.left, (int)(allowed.left / x - margin)),
               MAX(box.top, (int)(allowed.top / y - margin)),
               MIN(box.right, (int)(allowed.right / x + margin)),
               MIN(box.bottom, (int)(allowed.bottom / y + margin))};
}

typedef struct {
  const Call *call;
  const Tile *tile;
  Candidates candidates;
} RegionJob;

static void wanted_task(const void *argument, int index, int thread) {
  (void)thread;
  const RegionJob *job = argument;
  const Tile *tile = job->tile;
  const Level *level = tile->level;
  float reach = (REACH + 0.25f) * MAX(level->scale_x, level->scale_y); /* with room for rounding */
  int first = index * CANDIDATES_A_TASK;
  for (int i = first; i < MIN(first + CANDIDATES_A_TASK, job->candidates.count); i++) {
    Candidate *each = &job->candidates.items[i];
    each->wanted = owns(&tile->x, each->x) && owns(&tile->y, each->y) &&
                   near_mask(job->call, enlarged(tile->x.origin + each->x, level->scale_x),
                             enlarged(tile->y.origin + each->y, level->scale_y), reach);
  }
}

/* The candidates that can become this tile's keypoints, and those near enough to affect them.
   Leaving out the others changes no result. */
static Candidates relevant(const Call *call, const Tile *tile, Candidates candidates) {
  const boness_image *image = &tile->level->image;
  bool whole =
      tile->x.stop - tile->x.start == image->width && tile->y.stop - tile->y.start == image->height;
  if (whole && !call->options->mask) return candidates;
  in_parallel(call, wanted_task, &(RegionJob){call, tile, candidates}, candidates.count,
              CANDIDATES_A_TASK);

  /* A square around each wanted candidate: marked along its row, and looked up along columns. */
  int side = 2 * cells_of_influence(call) + 1, kept = 0;
  size_t width = tile->x.length / CELL + side, cells = width * (tile->y.length / CELL + side);
  uint8_t *marks = memset(ARRAY(call->detector, MARKS, uint8_t, cells), 0, cells);
  for (int i = 0; i < candidates.count; i++) {
    const Candidate *each = &candidates.items[i];
    if (each->wanted) memset(marks + (each->y / CELL + side / 2) * width + each->x / CELL, 1, side);
  }
  for (int i = 0; i < candidates.count; i++) {
    Candidate each = candidates.items[i];
    const uint8_t *column = marks + each.y / CELL * width + each.x / CELL + side / 2;
    uint8_t near = each.wanted;
    for (int row = 0; row < side && !each.wanted; row++) near |= column[row * width];
    candidates.items[kept] = each;
    kept += near;
  }
  return (Candidates){candidates.items, kept};
}
