"""Ways to reach a controller: an SQE and buffers in, a completion out."""
