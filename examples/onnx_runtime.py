"""Export the detector, and run it without torch. Needs the extra `onnx`."""

import numpy as np
import onnxruntime
from PIL import Image

from boness_st import BoNeSSST, data
from boness_st.interop import export_onnx

export_onnx(BoNeSSST("cpu"), "detector.onnx", top_k=512)  # or: boness-st export

onnxruntime.disable_telemetry_events()
session = onnxruntime.InferenceSession("detector.onnx", providers=["CPUExecutionProvider"])
image = np.asarray(Image.open(data.LEFT), np.float32).transpose(2, 0, 1)[None] / 255
keypoints, scores, errors, valid = session.run(None, {"image": image})
print(f"{valid.sum()} valid keypoints; the best is at {keypoints[0, 0]}")
