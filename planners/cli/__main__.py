"""`python -m planners.cli` is the same as `decpomdp`."""

from planners.cli.app import main

if __name__ == "__main__":
    main()
