"""``python -m torchl01``."""

from torchl01.cli import main

if __name__ == "__main__":
    main()
