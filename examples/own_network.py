"""Train a network of your own with the paper's labels and loss, and then detect with it."""

import torch
from torch import nn

from boness_st import BoNeSSST, data
from boness_st.image import load_image
from boness_st.networks import Candidates, Network, Prediction, ResponseRanking
from boness_st.train import beta_eme, paper_loss


class SmallNetwork(Network):
    halo = 16  # its receptive field's radius, rounded up to a multiple of 16: tiles overlap by it

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, 16, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(16, 16, 5, padding=2),
            nn.ReLU(),
            nn.Conv2d(16, 1, 1),
        )

    def dense(self, gray: torch.Tensor) -> torch.Tensor:
        """(B, H, W) images to (B, 1, H, W) errors, in pixels."""
        return 5 + 5 * self.layers(4 * gray[:, None] - 2)

    def forward(self, candidates: Candidates) -> Prediction:
        return Prediction.from_errors(candidates.read(self.dense(candidates.gray))[:, 0])


torch.manual_seed(0)
gray = load_image(data.LEFT).window().mean(0)[150:350, 250:500]
corners = BoNeSSST("cpu", ResponseRanking()).detect(gray, top_k=None, min_response=0)
labels = beta_eme(gray, corners.keypoints)
x, y = corners.keypoints.round().long().T

network = SmallNetwork()
optimizer = torch.optim.Adam(network.parameters(), 3e-3)
for step in range(101):
    loss = paper_loss(network.dense(gray[None])[0, 0, y, x], labels, corners.responses)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 50 == 0:
        print(f"step {step}: loss {loss.item():.2f}")

found = BoNeSSST(weights=network).detect(data.RIGHT, top_k=512)
print(f"{len(found)} keypoints, with a median predicted error of {found.errors.median():.1f} px")
