"""What the core may ask of a model, and the posterior that is made from that."""
