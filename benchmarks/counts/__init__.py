"""What the GPU path asks of a card, counted and priced without one."""
