"""``python -m dtxr``."""

from dtxr.cli import main

if __name__ == "__main__":
    main()
