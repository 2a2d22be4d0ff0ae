/* Pixels of any type and layout to grey values in [0, 1], as `Raster.window` and `to_gray`. */
#pragma once
#include "tile.h"

enum { CHUNK = 256 }; /* pixels that are converted at a time */

INLINE void convert(float *restrict to, const char *restrict from, int count, boness_type type,
                    ptrdiff_t stride) {
  for (int i = 0; i < count; i++) {
    uint16_t deep;
    if (type == BONESS_UINT8) to[i] = (uint8_t)from[i * stride];
    if (type == BONESS_UINT16) to[i] = *(uint16_t *)memcpy(&deep, from + i * stride, sizeof deep);
    if (type == BONESS_FLOAT32) memcpy(&to[i], from + i * stride, sizeof(float));
  }
}

/* The compiler vectorises the usual layouts, as it sees their strides. */
static void read_channel(float *to, const boness_image *image, const char *from, int count) {
  boness_type type = image->type;
  ptrdiff_t stride = image->pixel_stride;
  if (type == BONESS_UINT8 && stride == 1)
    convert(to, from, count, BONESS_UINT8, 1);
  else if (type == BONESS_UINT8 && stride == 3)
    convert(to, from, count, BONESS_UINT8, 3);
  else if (type == BONESS_FLOAT32 && stride == sizeof(float))
    convert(to, from, count, BONESS_FLOAT32, sizeof(float));
  else
    convert(to, from, count, type, stride);
}

/* `count` pixels from (x, y). It writes whole vectors. */
static void read_gray(float *to, const boness_image *image, int x, int y, int count) {
  const char *row = (const char *)image->pixels + y * image->row_stride;
  float black = (float)image->black, range = (float)(image->white - image->black);
  int channels = image->channels;
  float values[4][CHUNK + LANES];
  for (int start = 0; start < count; start += CHUNK) {
    int length = MIN(CHUNK, count - start);
    for (int c = 0; c < channels; c++) {
      const char *from = row + (x + start) * image->pixel_stride + c * image->channel_stride;
      read_channel(values[image->bgr && channels > 2 && c < 3 ? 2 - c : c], image, from, length);
      store(values[c] + length, broadcast(0));
    }
    for (int i = 0; i < length; i += LANES) {
      Vector colour[3] = {{0}};
      UNROLLED_FOR (int c = 0; c < 3; c++) {
        if (c > 0 && channels < 3) break;
        colour[c] = clamped((load(values[c] + i) - black) / range, 0, 1);
        if (channels % 2) continue;
        Vector alpha = clamped(load(values[channels - 1] + i) / (float)image->opaque, 0, 1);
        colour[c] = colour[c] * alpha + (1 - alpha);
      }
      Vector red = colour[0], green = colour[1], blue = colour[2];
      store(to + start + i,
            channels < 3 ? red : (red - green) * 0.2125f + (blue - green) * 0.0721f + green);
    }
  }
}

typedef struct {
  const Tile *tile;
  Map gray;
  int border;
} GrayJob;

static void gray_task(const void *argument, int band, int thread) {
  (void)thread;
  const GrayJob *job = argument;
  const Tile *tile = job->tile;
  int width = tile->x.length, top = band * BAND - job->border;
  for (int y = top; y < MIN(top + BAND, job->gray.height + job->border); y++) {
    float *row = cell(&job->gray, 0, y);
    int source = tile->y.origin + CLAMP(y, 0, tile->y.length - 1);
    read_gray(row, &tile->level->image, tile->x.origin, source, width);
    for (int x = -job->border; x < 0; x++) row[x] = row[0];
    for (int x = width; x < job->gray.width + job->border; x++) row[x] = row[width - 1];
  }
}

/* A tile in grey. Its edge pixels are repeated up to multiples of STRIDE, and into the border. */
static Map tile_in_gray(const Call *call, const Tile *tile, int border) {
  int width = ROUND_UP(tile->x.length, STRIDE), height = ROUND_UP(tile->y.length, STRIDE);
  GrayJob job = {tile, new_map(call, GRAY, width, height, 1, border), border};
  in_parallel(call, gray_task, &job, height + 2 * border, BAND);
  return job.gray;
}
