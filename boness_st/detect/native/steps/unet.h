/* The U-Net of `RedetectionNetwork`, computed only where a candidate depends on it. */
#pragma once
#include "corners.h"
#include "layer.h"

enum {
  UNET_HALO = 64, /* no candidate depends on a pixel further away */
  FAR = 100,
  CELLS_A_TASK = 6 * PLACES,
};

/* For each cell of `stride` pixels, how many cells away the nearest candidate is, up to FAR. */
typedef struct {
  uint8_t *cells;
  int width, stride;
} Distances;

static Distances distances_to(Candidates candidates, const Map *gray, int stride, uint8_t *cells) {
  Distances distances = {cells, gray->width / stride, stride};
  memset(cells, FAR, (size_t)distances.width * (gray->height / stride));
  for (int i = 0; i < candidates.count; i++)
    cells[candidates.items[i].y / stride * distances.width + candidates.items[i].x / stride] = 0;
  return distances;
}

/* The chessboard distance transform: a pass forwards, and one backwards. */
static void spread(const Distances *distances, int height) {
  int width = distances->width;
  for (int step = 1; step >= -1; step -= 2)
    for (int y = step > 0 ? 0 : height - 1; y >= 0 && y < height; y += step) {
      uint8_t *row = distances->cells + y * width;
      const uint8_t *before = distances->cells + CLAMP(y - step, 0, height - 1) * width;
      for (int x = step > 0 ? 0 : width - 1; x >= 0 && x < width; x += step) {
        int left = MAX(x - 1, 0), right = MIN(x + 1, width - 1);
        int least = MIN(MIN(before[left], before[right]), before[x]);
        row[x] = MIN(row[x], MIN(least, row[step > 0 ? left : right]) + 1);
      }
    }
}

typedef struct {
  const Layer *layer;
  Map input, output;
  int stride, shift; /* `shift` takes the output's cells to those of `distances` */
  const Distances *distances;
  int margin; /* cells further than this from a candidate are left out */
  float floor;
  const ptrdiff_t *offsets;
} Convolution;

static void convolution_task(const void *argument, int index, int thread) {
  (void)thread;
  const Convolution job = *(const Convolution *)argument;
  int width = job.output.width, first = index * CELLS_A_TASK;
  int count = MIN(CELLS_A_TASK, width * job.output.height - first);
  Places places;
  places.count = 0;
  for (int x = first % width, y = first / width; count--; x++) {
    if (x == width) x = 0, y++;
    places.inputs[places.count] = cell(&job.input, x * job.stride, y * job.stride);
    places.outputs[places.count] = cell(&job.output, x, y);
    int at = (y >> job.shift) * job.distances->width + (x >> job.shift);
    places.count += job.distances->cells[at] <= job.margin;
    if (places.count == PLACES || !count) {
      apply(job.layer, &places, job.offsets, job.floor);
      places.count = 0;
    }
  }
}

/* Layer `which`, with a ReLU unless it is LIFT. A kernel of 3 is padded with zeros. */
static Map convolve(const Call *call, int which, Map input, int stride, const Map *gray,
                    const Distances *distances, int margin) {
  const Layer *layer = &call->detector->network.layers[which];
  int width = input.width / stride, height = input.height / stride, side = layer->side;
  ptrdiff_t *offsets = ARRAY(call->detector, OFFSETS, ptrdiff_t, side * side * layer->inputs);
  for (int k = 0; k < side * side; k++)
    for (int i = 0; i < layer->inputs; i++)
      offsets[k * layer->inputs + i] =
          cell(&input, k % side - (side == 3), k / side - (side == 3)) - input.origin + i;
  Convolution job = {
      .layer = layer,
      .input = input,
      .output = new_map(call, MAPS + which, width, height, written(layer), 1),
      .stride = stride,
      .shift = __builtin_ctz(distances->stride / (gray->width / width)),
      .distances = distances,
      .margin = margin,
      .floor = which == LIFT ? LINEAR : RELU,
      .offsets = offsets,
  };
  zero_border(&job.output, 1);
  in_parallel(call, convolution_task, &job, width * height, CELLS_A_TASK);
  return job.output;
}

typedef struct {
  Map coarse, fine;
  const Distances *distances;
} Upsampling;

/* Adds a row of cells to the 2x2 cells below each. */
static void upsampling_task(const void *argument, int y, int thread) {
  (void)thread;
  const Upsampling job = *(const Upsampling *)argument;
  for (int x = 0; x < job.coarse.width; x++) {
    if (job.distances->cells[y * job.distances->width + x] > 1) continue;
    for (int i = 0; i < job.coarse.depth; i += LANES)
      UNROLLED_FOR (int k = 0; k < 4; k++) {
        float *to = cell(&job.fine, 2 * x + k % 2, 2 * y + k / 2) + i;
        store(to, load(to) + load(cell(&job.coarse, x, y) + i));
      }
  }
}

/* The maps that the head reads, at strides 4 and 8. */
typedef struct {
  Map fine, middle;
} Context;

/* Each 3x3 layer needs its input one cell of STRIDE pixels further out than its output. */
static Context run_unet(const Call *call, const Map *gray, Candidates candidates) {
  size_t count = (size_t)(gray->width / 8) * (gray->height / 8);
  uint8_t *cells = ARRAY(call->detector, DISTANCES, uint8_t, 2 * count);
  Distances read = distances_to(candidates, gray, 8, cells);
  Distances near = distances_to(candidates, gray, STRIDE, cells + count);
  spread(&near, gray->height / STRIDE);

  Map fine = convolve(call, STEM, *gray, 4, gray, &near, 4);
  Map middle = convolve(call, TO_MIDDLE, fine, 2, gray, &near, 3);
  Map coarse = convolve(call, TO_COARSE, middle, 2, gray, &near, 2);
  coarse = convolve(call, COARSE, coarse, 1, gray, &near, 1);
  Upsampling sum = {convolve(call, LIFT, coarse, 1, gray, &near, 1), middle, &near};
  in_parallel(call, upsampling_task, &sum, coarse.height, 1);
  return (Context){fine, convolve(call, MERGE, middle, 1, gray, &read, 0)};
}
