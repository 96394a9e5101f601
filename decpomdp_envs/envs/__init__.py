"""PettingZoo, Gymnasium and batched environments, all over one sampler."""
