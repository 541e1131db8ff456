"""The `dvq` program."""

import atexit
import gc

# Imports make many objects and no garbage. Searching them, and again at the exit, takes a third of a second.
_OBJECTS_A_COLLECTION = 20_000


def run() -> None:
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    from dvq.cli import main

    main(prog_name="dvq")


if __name__ == "__main__":
    run()
