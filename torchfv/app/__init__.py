"""The command line: Hydra, TensorBoard, plots and checkpoints."""
