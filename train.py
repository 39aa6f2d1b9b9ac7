"""Run torchfv from a checkout: `python train.py [overrides]`; `--help` lists them."""

from torchfv.app.main import main

if __name__ == "__main__":
    main()
