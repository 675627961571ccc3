"""Replace one layer of distilgpt2 by two thin matrices, and see what that costs.

    python examples/compress_layer.py [FILE]

FILE is a .npy file of weights. Without it, the layer is downloaded from the Hugging Face Hub,
which needs `pip install huggingface_hub safetensors`.
"""

import sys

import numpy as np

from randqlp.linalg import norm, randomized_svd

if len(sys.argv) > 1:
    W = np.load(sys.argv[1])
else:
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    with safe_open(hf_hub_download("distilbert/distilgpt2", "model.safetensors"), "np") as file:
        W = file.get_tensor("transformer.h.2.mlp.c_fc.weight")

print(f"{W.shape[0]} x {W.shape[1]} weights, with a 2-norm of {norm(W, 2):.1f}")
for rank in 16, 64, 256:
    U, s, Vh = randomized_svd(W, rank)
    first, second = U * s, Vh  # x @ W becomes (x @ first) @ second
    lost = W - first @ second
    print(
        f"rank {len(s)}: {(first.size + second.size) / W.size:.0%} of the size, "
        f"error {norm(lost) / norm(W):.0%} in all and {norm(lost, 2) / s[0]:.0%} in the 2-norm"
    )
