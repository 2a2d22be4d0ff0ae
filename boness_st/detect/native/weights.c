/* From torch's tensors to layers whose shapes are known to fit each other. */
#include <stdio.h>

#include "internal.h"

enum { ANY = 0, MAX_WIDTH = 1 << 16 };

typedef struct {
  boness_detector *detector;
  const boness_tensor *tensors;
  int count, used;
} Source;

static void expect(const Source *source, bool holds) {
  if (!holds)
    boness_fail(source->detector, BONESS_BAD_WEIGHTS,
                "the weights' tensors do not fit the network that they name");
}

static const boness_tensor *find(const Source *source, const char *layer, const char *kind) {
  char name[64];
  snprintf(name, sizeof name, "%s.%s", layer, kind);
  for (int i = 0; i < source->count; i++)
    if (!strcmp(source->tensors[i].name, name)) return &source->tensors[i];
  return NULL;
}

/* Packs one layer, and returns its number of outputs. It takes x where torch's takes
   gain * x + shift. Python sets the weights before every call, so a copy of the tensors is kept,
   and equal ones are not packed again. */
static int pack_scaled(Source *source, Layer *layer, const char *name, int inputs, int side,
                       float gain, float shift) {
  const boness_tensor *weight = find(source, name, "weight"), *bias = find(source, name, "bias");
  expect(source, weight && bias);
  source->used += 2;
  int outputs = weight->shape[0], area = side * side;
  inputs = inputs == ANY ? weight->shape[1] : inputs;
  expect(source, MIN(inputs, outputs) >= 1 && MAX(inputs, outputs) <= MAX_WIDTH);
  expect(source, !memcmp(weight->shape, (int[]){outputs, inputs, side, side}, sizeof(int[4])));
  expect(source, !memcmp(bias->shape, (int[]){outputs, 1, 1, 1}, sizeof(int[4])));

  uint64_t depth = (uint64_t)inputs * area, padded = ROUND_UP(outputs, PANEL);
  bool same_shape = layer->inputs == inputs && layer->side == side && layer->outputs == outputs;
  layer->outputs = 0; /* until it is whole */
  uint64_t bytes = (padded + outputs) * (depth + 1) * sizeof(float);
  float *weights = boness_reserve(source->detector, &layer->memory, bytes, 0);
  float *biases = weights + padded * depth;
  float *bias_copy = biases + padded, *weight_copy = bias_copy + outputs;
  if (!same_shape || memcmp(weight_copy, weight->values, outputs * depth * sizeof(float)) ||
      memcmp(bias_copy, bias->values, outputs * sizeof(float))) {
    memset(weights, 0, bytes);
    memcpy(bias_copy, bias->values, outputs * sizeof(float));
    const float *next = memcpy(weight_copy, weight->values, outputs * depth * sizeof(float));
    for (int o = 0; o < outputs; o++) {
      float *column = weights + o / PANEL * PANEL * depth + o % PANEL;
      double sum = 0;
      for (int i = 0; i < inputs; i++)
        for (int k = 0; k < area; k++) {
          sum += *next;
          column[(k * inputs + i) * PANEL] = gain * *next++;
        }
      biases[o] = (float)(bias_copy[o] + shift * sum);
      if (!isfinite(biases[o])) /* 0 * sum is NaN if any weight is not finite */
        boness_fail(source->detector, BONESS_BAD_WEIGHTS, "the weights hold NaN or infinity");
    }
  }
  *layer = (Layer){inputs, side, outputs, weights, biases, layer->memory};
  return outputs;
}

static int pack(Source *source, Layer *layer, const char *name, int inputs, int side) {
  return pack_scaled(source, layer, name, inputs, side, 1, 0);
}

static void pack_detector(Source *source, Network *network, float crowding) {
  Layer *layers = network->layers;
  network->count = 0;
  int fine = pack_scaled(source, &layers[STEM], "stem", 1, 4, 4, -2); /* standardises grey */
  int middle = pack(source, &layers[TO_MIDDLE], "to_middle", fine, 3);
  int coarse = pack(source, &layers[TO_COARSE], "to_coarse", middle, 3);
  expect(source, pack(source, &layers[COARSE], "coarse", coarse, 3) == coarse);
  expect(source, pack(source, &layers[LIFT], "lift", coarse, 1) == middle);
  expect(source, pack(source, &layers[MERGE], "merge", middle, 3) == middle);

  int count = HEAD, width = ANY;
  for (char name[32]; count < HEAD + MAX_HIDDEN; count++) {
    snprintf(name, sizeof name, "head.hidden.%d", count - HEAD);
    if (!find(source, name, "weight")) break;
    width = pack(source, &layers[count], name, width, 1);
  }
  expect(source, pack(source, &layers[count++], "head.output", width, 1) == 6);

  int pixels = layers[HEAD].inputs - RESPONSE_PATCH * RESPONSE_PATCH - SCALARS - fine - middle;
  network->patch = (int)sqrt(MAX(pixels, 1));
  expect(source, network->patch * network->patch == pixels && source->used == source->count);
  expect(source, crowding >= 0 && crowding <= 4);
  network->crowding = crowding;
  network->count = count;
}

static void pack_invariant(Source *source, Network *network) {
  static const struct {
    const char *name;
    int inputs, outputs;
  } shapes[] = {
      [COMPASS_FIRST] = {"compass.first", 4 * BINS, COMPASS_WIDTH},
      [COMPASS_SECOND] = {"compass.second", 3 * COMPASS_WIDTH, COMPASS_WIDTH},
      [COMPASS_LAST] = {"compass.last", COMPASS_WIDTH, 1},
      [GRIDS] = {"gray.0", 176, 64},
      {"gray.1", 176, 64},
      {"gray.2", 176, 64},
      {"gray.3", 176, 64},
      {"gradient.0", 36, 32},
      {"gradient.1", 36, 32},
      [HIDDEN] = {"hidden", JOINED + OCTAVES, HIDDEN_WIDTH},
      [OUTPUT] = {"output", HIDDEN_WIDTH, BONESS_DESCRIPTOR_LENGTH},
  };
  network->count = 0;
  for (int i = 0; i <= OUTPUT; i++) {
    int outputs = pack(source, &network->layers[i], shapes[i].name, shapes[i].inputs, 1);
    expect(source, outputs == shapes[i].outputs);
  }
  expect(source, source->used == source->count);
  network->count = OUTPUT + 1;
}

void boness_pack_weights(boness_detector *detector, const char *network,
                         const boness_tensor *tensors, int count, float crowding) {
  Source source = {detector, tensors, count, 0};
  if (!strcmp(network, "redetection"))
    pack_detector(&source, &detector->network, crowding);
  else if (!strcmp(network, "invariant"))
    pack_invariant(&source, &detector->invariant);
  else
    boness_fail(detector, BONESS_BAD_WEIGHTS, "only the networks default and invariant run in C");
}
