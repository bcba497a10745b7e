"""`python -m torchisindy`."""

from torchisindy.cli import main

if __name__ == "__main__":
    main()
