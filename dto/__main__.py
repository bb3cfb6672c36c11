"""`python -m dto` is the `dto` command."""

from dto.cli import main

if __name__ == "__main__":
    main()
