"""Internal helpers for tensors, devices and memory, which every other layer uses."""
