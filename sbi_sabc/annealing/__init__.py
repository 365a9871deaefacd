"""The algorithm of Albert et al. (arXiv:2505.23261). Tensors in, tensors out."""
