"""What the critics td, asa and reasa share: TD(lambda) under importance sampling, batched over runs."""
