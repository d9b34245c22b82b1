"""What every layer needs: tensors, devices and memory. Internal."""
