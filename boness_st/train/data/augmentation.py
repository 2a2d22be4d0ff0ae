"""Photometric augmentation of float images."""

import math

import cv2
import numpy as np

GRAY_SHARE = 0.12


def degrade(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A clean float image as a worse camera gives it: dull, soft, noisy, compressed."""
    if random.random() < 0.6:
        gain = math.exp(random.uniform(-0.7, 0.2))
        image = image * np.float32(gain) + np.float32(random.uniform(0, 1) * (1 - gain))
    if random.random() < 0.25:
        image = cv2.GaussianBlur(image, (5, 5), random.uniform(0.4, 1.1))
    if random.random() < 0.3:
        noise = random.standard_normal(image.shape[:2], np.float32) * random.uniform(0.003, 0.02)
        image = np.atleast_3d(image) + noise[..., None]
    levels = cv2.convertScaleAbs(np.maximum(image, 0), alpha=255)
    if random.random() < 0.4:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(random.integers(55, 96))]
        decoded = cv2.imdecode(cv2.imencode(".jpg", levels, quality)[1], cv2.IMREAD_UNCHANGED)
        levels = np.asarray(decoded)
    return levels / np.float32(255)


def shade(gray: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A grey image under another tone curve, and a smooth pattern of light and shade."""
    shading = np.exp(random.normal(0, random.uniform(0, 0.3), (5, 5))).astype(np.float32)
    gains = cv2.resize(shading, gray.shape[::-1])
    return np.minimum(cv2.pow(gray, math.exp(random.normal(0, 0.25))) * gains, 1)


def sharpen(gray: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Some grey images get a camera's unsharp mask, and some its grain."""
    if random.random() < 0.4:
        gray = gray + random.uniform(0, 1.5) * (gray - cv2.GaussianBlur(gray, (5, 5), 0.9))
    if random.random() < 0.25:
        gray = gray + random.uniform(0, 0.03) * random.standard_normal(gray.shape, np.float32)
    return np.clip(gray, 0, 1)


def relight(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """An RGB image under another tone curve, colour of light and shading. Some come out grey."""
    shading = random.normal(0, random.uniform(0, 0.3), (4, 4, 1)) + random.normal(0, 0.08, 3)
    gains = cv2.resize(np.exp(shading).astype(np.float32), image.shape[1::-1])
    image = np.minimum(cv2.pow(image, math.exp(random.normal(0, 0.25))) * gains, 1)
    saturation = 0 if random.random() < GRAY_SHARE else random.uniform(0.6, 1.3)
    return np.clip(cv2.transform(image, saturation * np.eye(3) + (1 - saturation) / 3), 0, 1)
