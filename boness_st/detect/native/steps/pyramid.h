/* The levels of an image, each two thirds as large as the last, as in `image/pyramid.py`. */
#pragma once
#include "gray.h"

enum { MIN_SIDE = 16, MAX_LEVELS = 48 }; /* more than the largest image has */

static const float LEVEL_FACTOR = 1.5f;

typedef struct {
  Level levels[MAX_LEVELS];
  int count;
} Pyramid;

typedef struct {
  const boness_image *image;
  float *reduced;
  int width, height;
} Reduction;

INLINE int two_thirds(int length) { return length / 3 * 2; }

/* Three rows give two, and likewise three columns: each new pixel is the mean of its area. */
static void reduction_task(const void *argument, int band, int thread) {
  (void)thread;
  const Reduction *job = argument;
  enum { RUN = CHUNK / 3 * 3 };
  float rows[3][CHUNK + LANES], mixed[CHUNK];
  for (int y = band * BAND; y < MIN((band + 1) * BAND, job->height); y += 2)
    for (int x = 0; x < job->width; x += RUN / 3 * 2) {
      int triples = MIN(RUN / 3, (job->width - x) / 2);
      for (int i = 0; i < 3; i++)
        read_gray(rows[i], job->image, x / 2 * 3, y / 2 * 3 + i, 3 * triples);
      for (int half = 0; half < 2; half++) {
        float *to = job->reduced + (size_t)(y + half) * job->width + x;
        for (int i = 0; i < 3 * triples; i++) mixed[i] = 2 * rows[2 * half][i] + rows[1][i];
        for (int i = 0; i < triples; i++) {
          to[2 * i] = (2 * mixed[3 * i] + mixed[3 * i + 1]) * (1 / 9.0f);
          to[2 * i + 1] = (2 * mixed[3 * i + 2] + mixed[3 * i + 1]) * (1 / 9.0f);
        }
      }
    }
}

/* Up to `wanted` levels. The first is the image itself, and the others are grey. */
static void build_pyramid(const Call *call, const boness_image *image, int wanted,
                          Pyramid *pyramid) {
  Level *levels = pyramid->levels;
  levels[0] = (Level){*image, (float)((double)call->width / image->width),
                      (float)((double)call->height / image->height), 0};
  uint64_t pixels = 0;
  int count = 1;
  for (; count < wanted; count++) {
    const Level *last = &levels[count - 1];
    int width = two_thirds(last->image.width), height = two_thirds(last->image.height);
    if (MIN(width, height) < MIN_SIDE) break;
    boness_image gray = {NULL, BONESS_FLOAT32, width, height, .channels = 1, .white = 1};
    gray.pixel_stride = sizeof(float), gray.row_stride = width * sizeof(float);
    levels[count] =
        (Level){gray, last->scale_x * LEVEL_FACTOR, last->scale_y * LEVEL_FACTOR, count};
    pixels += (uint64_t)width * height;
  }
  pyramid->count = count;

  float *next = ARRAY(call->detector, LEVELS, float, pixels);
  for (int i = 1; i < count; i++) {
    boness_image *gray = &levels[i].image;
    Reduction job = {&levels[i - 1].image, next, gray->width, gray->height};
    in_parallel(call, reduction_task, &job, gray->height, BAND);
    gray->pixels = next;
    next += (size_t)gray->width * gray->height;
  }
}
