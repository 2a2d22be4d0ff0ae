/* From pixels to keypoints: propose, predict, suppress, select.

   This file and its `steps/` are compiled once for each instruction set, which PIPELINE names. */
#include "steps/gray.h"
#include "steps/region.h"
#include "steps/selection.h"

static const float MIN_SCORE = 1e-37f;

static float score_of(float error) { return MAX(expf(-error), MIN_SCORE); }

/* Appends the keypoints that a tile owns. */
static Points add_tile(const Call *call, const Tile *tile, Points points) {
  boness_detector *detector = call->detector;
  Map response, gray = tile_in_gray(call, tile, MAX(EDGE, detector->network.patch / 2));
  Candidates candidates = relevant(call, tile, propose(call, tile, &gray, &response));
  if (!candidates.count) return points;
  predict(call, &gray, &response, candidates);
  suppress_landed(call, tile, candidates);
  suppress_crowded(call, tile, candidates);

  uint64_t most = (uint64_t)points.count + candidates.count;
  if (most > INT32_MAX) boness_fail(detector, BONESS_NO_MEMORY, "there are too many keypoints");
  points.items = boness_reserve(detector, &detector->buffers[POINTS], most * sizeof(Point),
                                points.count * sizeof(Point));
  float min_score = call->options->min_score;
  for (const Candidate *each = candidates.items; candidates.count--; each++) {
    if (!each->wanted || each->error == INFINITY) continue;
    Point point = {each->error, .row = tile->y.origin + each->y, .column = tile->x.origin + each->x};
    point.x = enlarged(point.column + each->dx, tile->level->scale_x);
    point.y = enlarged(point.row + each->dy, tile->level->scale_y);
    point.response = each->response;
    memcpy(point.covariance, each->covariance, sizeof point.covariance);
    if (is_allowed(call, point.x, point.y) && (!min_score || score_of(point.error) > min_score))
      points.items[points.count++] = point;
  }
  return points;
}

static Points add_level(const Call *call, const Level *level, Points points, int budget) {
  int width = level->image.width, height = level->image.height;
  int seen = MAX(UNET_HALO, MAX(call->detector->network.patch / 2, call->options->nms_radius + EDGE));
  int halo = ROUND_UP(seen + CELL * cells_of_influence(call), STRIDE);
  int across = tile_step(call, width, halo), down = tile_step(call, height, halo);
  for (int top = 0; top < height; top += down)
    for (int left = 0; left < width; left += across) {
      if (budget >= 0 && points.count / 8 > budget) points = best(call, points, budget);
      Box box = {left, top, MIN(left + across, width), MIN(top + down, height)};
      box = within_mask(call, level, box);
      if (box.left >= box.right || box.top >= box.bottom) continue;
      Tile tile = {level, span(box.left, box.right, width, halo),
                   span(box.top, box.bottom, height, halo)};
      points = add_tile(call, &tile, points);
    }
  return points;
}

static Call new_call(boness_detector *detector, const boness_image *image,
                     const boness_options *options) {
  return (Call){detector, options, MAX(options->original_width, image->width),
                MAX(options->original_height, image->height)};
}

static boness_features detect(boness_detector *detector, const boness_image *image,
                              const boness_options *options) {
  Call call = new_call(detector, image, options);
  Level level = {*image, (float)((double)call.width / image->width),
                 (float)((double)call.height / image->height)};
  int budget = options->min_distance ? -1 : options->top_k;
  Points points = best(&call, add_level(&call, &level, (Points){0}, budget), budget);
  if (options->min_distance) points = spaced(&call, points, options->min_distance, options->top_k);

  boness_keypoint *keypoints = ARRAY(detector, KEYPOINTS, boness_keypoint, points.count);
  for (int i = 0; i < points.count; i++) {
    const Point *point = &points.items[i];
    float error = point->error * sqrtf(level.scale_x * level.scale_y);
    keypoints[i] = (boness_keypoint){point->x, point->y, score_of(error), error,
                                     .response = point->response};
    to_covariance(point->covariance, &level, keypoints[i].covariance);
  }
  return (boness_features){points.count, keypoints};
}

const Pipeline PIPELINE = {detect};
