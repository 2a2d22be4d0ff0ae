/* The one loop behind every convolution and linear layer.

   It takes a list of places, each with a pointer to its inputs and one to its outputs. So maps need
   no rearranging, and only the cells that matter are computed. A place's result does not depend on
   the others in the list, and hence not on threads, tiles or masks. */
#pragma once
#include "vector.h"

enum { PLACES = 48 }; /* in a list. A panel of weights stays in the cache for all of them */

typedef struct {
  const float *inputs[PLACES];
  float *outputs[PLACES];
  int count;
} Places;

static const float RELU = 0, LINEAR = -INFINITY; /* the least value of an output */

/* `vectors` of outputs, from `output` on. Twelve sums fill the registers: four places with three
   vectors, or six with fewer. */
INLINE void multiply(const Layer *layer, const Places *places, const ptrdiff_t *offsets, int output,
                     int vectors, float floor) {
  const int rows = vectors == 3 ? 4 : 6;
  ptrdiff_t depth = (ptrdiff_t)layer->inputs * layer->side * layer->side;
  const float *columns[3];
  UNROLLED_FOR (int v = 0, o = output; v < vectors; v++, o += LANES)
    columns[v] = layer->weights + o / PANEL * PANEL * depth + o % PANEL;

  for (int first = 0; first < places->count; first += rows) {
    const float *inputs[6];
    Vector sums[6][3];
    UNROLLED_FOR (int r = 0; r < rows; r++) {
      inputs[r] = places->inputs[MIN(first + r, places->count - 1)];
      UNROLLED_FOR (int v = 0; v < vectors; v++)
        sums[r][v] = load(layer->biases + output + v * LANES);
    }
#pragma GCC unroll 4
    for (ptrdiff_t k = 0; k < depth; k++) {
      ptrdiff_t offset = offsets ? offsets[k] : k;
      Vector weights[3];
      UNROLLED_FOR (int v = 0; v < vectors; v++) weights[v] = load(columns[v] + k * PANEL);
      UNROLLED_FOR (int r = 0; r < rows; r++) {
        Vector x = broadcast(inputs[r][offset]);
        UNROLLED_FOR (int v = 0; v < vectors; v++) sums[r][v] = fused(x, weights[v], sums[r][v]);
      }
    }
    UNROLLED_FOR (int r = 0; r < rows; r++) {
      float *to = places->outputs[MIN(first + r, places->count - 1)] + output;
      UNROLLED_FOR (int v = 0; v < vectors; v++)
        store(to + v * LANES, larger(broadcast(floor), sums[r][v]));
    }
  }
}

INLINE void multiply_all(const Layer *layer, const Places *places, const ptrdiff_t *offsets,
                         float floor) {
  for (int output = 0, vectors; output < layer->outputs; output += vectors * LANES) {
    int left = DIVIDE_UP(layer->outputs - output, LANES);
    vectors = left == 4 ? 2 : MIN(left, 3);
    if (vectors == 3) multiply(layer, places, offsets, output, 3, floor);
    if (vectors == 2) multiply(layer, places, offsets, output, 2, floor);
    if (vectors == 1) multiply(layer, places, offsets, output, 1, floor);
  }
}

/* The floats that a layer writes for each place. */
INLINE int written(const Layer *layer) { return ROUND_UP(layer->outputs, LANES); }

/* `offsets` says where a place's inputs are, from its pointer. NULL is side by side. */
static __attribute__((noinline)) void apply(const Layer *layer, const Places *places,
                                            const ptrdiff_t *offsets, float floor) {
  if (offsets)
    multiply_all(layer, places, offsets, floor);
  else
    multiply_all(layer, places, NULL, floor);
}

/* Up to PLACES rows of floats. */
typedef struct {
  float *first;
  ptrdiff_t step;
} Rows;

INLINE float *row_at(Rows rows, int index) { return rows.first + index * rows.step; }

INLINE Places in_rows(Rows inputs, Rows outputs, int count) {
  Places places;
  for (places.count = 0; places.count < count; places.count++) {
    places.inputs[places.count] = row_at(inputs, places.count);
    places.outputs[places.count] = row_at(outputs, places.count);
  }
  return places;
}

static void linear(const Layer *layer, Rows inputs, Rows outputs, int count, float floor) {
  Places places = in_rows(inputs, outputs, count);
  apply(layer, &places, NULL, floor);
}

/* Takes the mean out of `count` values, and divides them by their contrast: their standard
   deviation plus `least`. Returns that contrast. */
static float normalise(float *values, int count, float least, float *mean) {
  int whole = count / LANES * LANES;
  float guess = values[count / 2], sum = 0, square = 0; /* a guess keeps one pass accurate */
  Vector sums = {0}, squares = {0};
  for (int i = 0; i < whole; i += LANES) {
    Vector x = load(values + i) - guess;
    sums += x, squares = fused(x, x, squares);
  }
  for (int i = whole; i < count; i++) {
    float x = values[i] - guess;
    sum += x, square += x * x;
  }
  sum = (sum + total(sums)) / count, square = (square + total(squares)) / count;
  float centre = *mean = guess + sum;
  float contrast = sqrtf(MAX(square - sum * sum, 0)) + least, gain = 1 / contrast;
  for (int i = 0; i < whole; i += LANES) store(values + i, (load(values + i) - centre) * gain);
  for (int i = whole; i < count; i++) values[i] = (values[i] - centre) * gain;
  return contrast;
}
