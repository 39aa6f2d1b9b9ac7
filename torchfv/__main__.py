"""`python -m torchfv`, the form in which torchrun starts an installed package."""

from torchfv.app.main import main

if __name__ == "__main__":
    main()
