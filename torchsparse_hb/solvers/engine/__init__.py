"""What runs any algorithm: on the kernel or in chunks, and from the answers to a result."""
